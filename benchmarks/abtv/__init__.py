"""The parts of `abtv`, one by one."""
