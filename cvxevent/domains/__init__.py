"""Finite sets of weighted points, and calculus on them. They know nothing of events."""

from cvxevent.domains.base import Domain
from cvxevent.domains.interval import Interval
from cvxevent.domains.product import Product
from cvxevent.domains.samples import Gaussian, Samples

__all__ = ["Domain", "Gaussian", "Interval", "Product", "Samples"]
