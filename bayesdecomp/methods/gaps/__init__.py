"""What Oaxaca-Blinder, RIF and reweighting decompositions share."""
