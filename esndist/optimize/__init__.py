"""The one fitter: ascent, accelerated fixed points, races and boundaries. It knows no model."""
