"""Worked examples of modules of one's own."""

from torchtdhl.circuit.eligibility import EligibilityTraceRule

__all__ = ["EligibilityTraceRule"]
