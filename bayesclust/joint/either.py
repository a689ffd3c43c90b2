"""The two encodings of a joint model, for the code that reads either."""

from typing import TypeAlias

from bayesclust.joint.encoding import JointEncoding
from bayesclust.joint.general.encoding import GeneralEncoding

EitherEncoding: TypeAlias = JointEncoding | GeneralEncoding
