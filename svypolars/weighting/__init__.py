"""Post-stratification, raking, calibration, nonresponse adjustment and trimming."""
