"""Replication studies: one experiment under many keys, across devices and processes, resumable."""

from ._batches import read_study
from ._replicate import ReplicationError, replicate

__all__ = ["ReplicationError", "read_study", "replicate"]
