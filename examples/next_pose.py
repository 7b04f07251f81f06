"""Ask how to place the part for a second scan."""

from sample import take_scan

import mpf_gpu as mpf

advice = mpf.advise(take_scan(mpf.Pose()))

print(advice.instructions)
print(f"Coverage is {advice.coverage_now:.0%} now, and will be {advice.coverage_expected:.0%}.")
