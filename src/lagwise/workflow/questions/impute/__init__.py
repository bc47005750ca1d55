"""What was in the holes?"""

from lagwise.workflow.questions.impute.question import impute
from lagwise.workflow.questions.impute.result import Imputation

__all__ = ["Imputation", "impute"]
