"""What a caller hands in: the checks of arguments, the input columns and their laws."""
