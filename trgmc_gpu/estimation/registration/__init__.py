"""Registering one frame to another: from a guess, or from scratch."""

from .from_guess import FIRM_WEIGHT, Prior, Registration, is_firm, is_tight, place
from .from_scratch import match_again, relocalise
from .to_neighbour import FOLLOWING, comparing_plan, empty_trail, stepping_plan
