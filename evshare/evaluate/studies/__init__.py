"""The experiments of the paper, each with a test of what the paper claims."""

from evshare.evaluate.studies.reproducing import STUDIES, Reproduction, load_studies, reproduce

__all__ = ["STUDIES", "Reproduction", "load_studies", "reproduce"]
