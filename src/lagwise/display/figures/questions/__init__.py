"""The pictures of groups, changes, journeys, mixtures and filled holes."""
