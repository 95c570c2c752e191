"""The names under which a model with free bodies keeps their motion, beside a user's outputs."""

MOTION = "motion of the bodies"
RESISTANCE = "resistance matrix"
POWER = "power of a stroke"
SWELLING = "swelling of the bodies"
ALL = MOTION, RESISTANCE, POWER, SWELLING
