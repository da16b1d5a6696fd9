"""Problems of several stages: flows that feed a plume, and loads that vary in time."""
