"""The theta-logistic process and its theory."""

from lifehistory_ts.generators.theta.generator import ThetaLogisticGenerator

__all__ = ["ThetaLogisticGenerator"]
