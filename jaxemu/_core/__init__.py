"""What every method stands on: the model classes, input checks, reports and errors."""
