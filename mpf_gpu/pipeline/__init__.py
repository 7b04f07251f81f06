"""From scans to a result: plan, estimate, solve."""
