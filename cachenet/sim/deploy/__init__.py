"""Running a network on other machines: over ssh on a LAN, or in containers."""
