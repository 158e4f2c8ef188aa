"""The exact final-size posterior, sampled along with the contacts among cases."""
