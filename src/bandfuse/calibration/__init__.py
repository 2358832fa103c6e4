"""Noise, shift, blur and response, measured from the pair itself."""
