"""What a sensor does: grids, blur and sampling, response, subspace and simulation."""
