"""The fused forms for a GPU, in Triton. Each has the arguments and the results of its twin in `reference`.

CI has no GPU and runs them in Triton's interpreter, so they avoid what differs there. No result depends on what
`tl.minimum` or `tl.maximum` makes of NaN, no NaN becomes an integer, and a loop with a run-time bound is a `while`.
"""

from .assessing import assess
from .images import even_contrast, grey, pyramid, sample
from .tracking import crop_templates, follow_blocks, template_texture, track
