"""Small probabilities of events in independent standard normal variables."""
