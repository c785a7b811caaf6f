"""Replication studies: one experiment under many keys, across devices and processes, resumable."""

from ._replicate import ReplicationError, replicate

__all__ = ["ReplicationError", "replicate"]
