"""What follows from a ground state: forces, relaxation, bands, projections and the response to a field."""
