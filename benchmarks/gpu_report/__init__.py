"""`make gpu-report`: check, test and time every array library that has a GPU, within a fixed time."""
