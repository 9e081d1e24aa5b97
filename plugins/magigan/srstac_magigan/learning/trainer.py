"""The hook for `srstac train`."""

from srstac.plugin import Model, Needs, Trainer, Training
from srstac_magigan.options import MagiganTrainingOptions


class MagiganTrainer(Trainer[MagiganTrainingOptions]):
    options_model = MagiganTrainingOptions
    needs = Needs(guide="optional")
    fine_tunes = True

    def train(self, training: Training) -> Model:
        from srstac_magigan.learning.loop import train
        from srstac_magigan.learning.matching import train_matching

        if self.options.learn == "matching":
            return train_matching(training, self.options)
        return train(training, self.options)
