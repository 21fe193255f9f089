"""This package simulates the theta-logistic process, and gives its theory."""

from lifehistory_ts.generators.theta.generator import ThetaLogisticGenerator

__all__ = ["ThetaLogisticGenerator"]
