"""A generated city: raw files of every kind, and the hidden truth they were drawn from.

Nothing here uses the product's router, matcher or simulator, so the truth is an independent check on them.
"""

from pipelines.demo.city import CityTruth, generate_city, generate_service
from pipelines.demo.layout import DEMO, SMALL, CitySize

__all__ = ["DEMO", "SMALL", "CitySize", "CityTruth", "generate_city", "generate_service"]
