from hypothesis import HealthCheck, settings

# Seeded, and with no deadline, as the first example may compile a kernel.
settings.register_profile(
    "lagwise",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("lagwise")
