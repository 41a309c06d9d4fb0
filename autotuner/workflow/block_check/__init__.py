"""Catches a wrongly declared block, by measuring its period, gain and integral time from its outputs in auto."""

from autotuner.workflow.block_check.mismatch import block_mismatches
from autotuner.workflow.block_check.present import unbelievable_settings

__all__ = ["block_mismatches", "unbelievable_settings"]
