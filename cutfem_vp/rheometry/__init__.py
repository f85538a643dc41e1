"""From a rheometer's file to a fluid. The modules run in the order of `calibration.calibrate`."""
