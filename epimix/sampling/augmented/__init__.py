"""The augmented likelihood: sampling everyone's times and infectors along with the parameters.

A sweep has three phases, each linear in the population:

1. With the infectors summed out (`exposure`), update the parameters, any unknown index case and now and then the
   infection times, and draw new infectors.
2. Given the infectors, move each infected person's times (`people.move`).
3. Simulate afresh everyone who has no date and infected nobody (`people.renew`).
"""
