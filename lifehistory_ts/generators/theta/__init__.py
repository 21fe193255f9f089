"""The theta-logistic process and its theory."""

# Saved generators name the class by this path.
from lifehistory_ts.generators.theta.generator import ThetaLogisticGenerator

__all__ = ["ThetaLogisticGenerator"]
