"""The hook for `srstac train`."""

from srstac.plugin import Model, Needs, Trainer, Training
from srstac_magigan.options import MagiganTrainingOptions


class MagiganTrainer(Trainer[MagiganTrainingOptions]):
    options_model = MagiganTrainingOptions
    fine_tunes = True

    @property
    def needs(self) -> Needs:
        if self.options.learn == "raw-samples":
            return Needs(guide="optional", raw_samples=True)
        return Needs(guide="optional")

    def train(self, training: Training) -> Model:
        from srstac_magigan.learning.loop import train
        from srstac_magigan.learning.matching import train_matching
        from srstac_magigan.learning.on_samples import train_on_samples

        if self.options.learn == "matching":
            return train_matching(training, self.options)
        if self.options.learn == "raw-samples":
            return train_on_samples(training, self.options)
        return train(training, self.options)
