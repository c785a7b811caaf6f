"""What every fitted model is: an emulator or a random field, its predictive law and its report."""
