"""The contract that every method has to keep, as checks for any test runner.

    @pytest.mark.parametrize("check", srstac.testing.CHECKS)
    def test_the_contract(check):
        check(MyMethod())

A check runs the method through `srstac.super_resolve` on a small synthetic scene, and raises an
`AssertionError` that says what to mend. `check(method, bands=[...])` names the scene's bands.
"""

from srstac.testing.checks import CHECKS

__all__ = ["CHECKS"]
