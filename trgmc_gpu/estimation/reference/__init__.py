"""Placing an aligned clip on a picture of the same place: finding it there, and then holding it there."""

from .picture import Picture
from .placing import placed_on
