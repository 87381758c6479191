"""The paper's method: one Virtual Capacity Curve a day, for one cluster or for many under campus contracts."""
