"""Every factor of the error bar, each with its evidence. docs/error-bar.md has the formulas in which they stand.

None of them is a proved bound. `make hunt` holds them all against known solutions; run it after any change here.
A false bar is a fault with a cause, and a larger factor is no cure for it.
"""

from typing import NamedTuple

import numpy as np

# The whole bar of the space-time solver


def summing_power(is_stand_in: bool) -> int:
    """Return the power with which the errors of the mesh, of the facets and of the integrals add up.

    Each has a cause and a sign of its own, and a margin. If that is √2, a root of squares covers even two of the same
    sign. Their plain sum made the hunt's median bar a seventh larger, and its worst ratio of an error to its bar no
    smaller. But parts of a stand-in's error are measured and have no margin, so there the plain sum counts.
    """
    return 1 if is_stand_in else 2


# The difference to the reference solution

POINT_SAFETY = (3.0, 4.0)
"""The error at a point over its difference to the reference: usually, and where the flux is unknown and singular.

With a given flux, the error at a re-entrant corner is like p^(-4/3), so one more degree removes only a third of it.
Where a fixed temperature ends, it is like 1/p, and one more degree removes a quarter. A contact holds the temperature
of the poorer conductor in the same way. The larger factor also serves a re-entrant corner with an exchange, where the
hunt found the smaller one too small.
"""


def corner_safety(exponent: float) -> float:
    """Return how many times the usual error a point has, if the solution is like r^α somewhere with this α ≤ ½.

    The error is like p^(-2α), so a fourth degree removes the share 1 - (3/4)^(2α) of it. The other factors allow for
    α = ½. A held temperature that ends at a corner of 270° has α = ⅓, which makes the error 5.7 times the difference
    to the reference, and not 4. The hunt found up to 4.9 there.
    """
    return 0.25 / (1 - 0.75 ** (2 * exponent))


HOLDING_BIOT = 10.0
"""From this ratio of an element's width to the length k / h, an exchange holds its temperature as if that were fixed.

The solution is smooth only within k / h of the place where the exchange ends, and the element does not resolve that.
"""

SHARP_SMOOTHNESS, SHARP_SAFETY = 0.7, 1.7
"""In 2D, an element whose solution looks like r^α with a smaller α has so many times the usual error.

The usual error is at most twice the difference to the reference. A change of conditions at a re-entrant corner gives
α down to 1/4. The largest error is then like p^(-1/2), so one more degree removes little of it. The
factor is empirical.
"""

JUMP_SHARE = 0.9
"""The share of a jump of the boundary solution that reaches the temperature.

It is the jump of the double layer: ½ on a flat side, and 1 - θ/2π = 0.9 in a wedge of 36°.
"""

SATURATION = 2.0
"""The largest ratio of the error to the difference to the reference, on an element that is not sharp.

An element ends with up to so much error, which the next one's jump merely corrects. At a point, so much of the
difference is added to the errors of the elements nearby.
"""

# How errors fade on their way to a point


class Fading(NamedTuple):
    """The constants of the model in `influence.py`."""

    after_end: float  # an element's error is left at 1 / (1 + this · time since its end / width²)
    of_time: float  # an error in time is left at 1 / (1 + this · distance² / width²)
    of_space: float  # the same of one in space, for each squared half wave that it has on its element
    of_peaks: float  # the same of its peak at a corner, for the fourth power of that number
    poor_conductor: float  # an error moves a better conductor by this times the ratio of the conductivities
    of_singular: float  # as `of_space`, but for an element at a singular place and of any degree


FADING = Fading(after_end=16.0, of_time=4.0, of_space=4.0, of_peaks=1.0, poor_conductor=4.0, of_singular=16.0)
"""An error has p + 1 half waves on its element. After the element's end, it fades within a quarter of its duration.

With x for the distance over the width, an error in time is a thermal wave that is left at exp(-x √(3π / 2)) if p = 2.
The power 3/2 of the model is within a quarter of that up to x = 2. One in space is left at exp(-(p + 1) π x), which is
below the model at every distance. A polynomial's peak at the end of its element is 1 / (p + 1)² as wide as that.

A contact passes 2 k₁ / (k₁ + k₂) of an error, and the model allows twice that. The error at a singular place begins to
fall at a quarter of the element's width.
"""


def singular_fading(exponents: np.ndarray) -> np.ndarray:
    """Return the power of the distance with which the error fades at a place like r^α, for these α ≤ ½.

    In theory it is α. The usual places have α from ½, where a fixed temperature ends, to ⅔ at a re-entrant corner of
    270°, and 0.7 serves those in the hunt. At a wedge of 330°, with α = 0.27, that power gave a tenth of the true
    error. The 0.7 and the straight line up to it are empirical.
    """
    return np.interp(exponents, [0, 1 / 3, 0.5], [0, 1 / 3, 0.7])


OUTLET_DISTANCE = 0.25
"""A singular place on the surfaces that exchange heat counts as at most this share of their width away from any point.

A point's error is weighted by the field of a source there, whose heat all leaves through those surfaces. An even flux
on the width L is as singular at its end as that of a source at the distance L (1 - α)^(1/α), which is L / 4 for α = ½.
"""

HIDDEN_SAFETY = 1.15
"""The error at a point over what the elements nearby hide from the difference to the reference.

That part is the size of an error, and no bound on it. On elements that are far too wide for a hot spot or for the
heated layer at a corner, the hunt found errors of up to 1.1 times as much. The factor is empirical.
"""

NEARBY_SHARE = 0.5
"""In a single body, a point's error is at least this share of the largest that one element sends to it.

The share is empirical. In an assembly, the far side of a layer sends back what would have faded, so all of it counts.
What several singular places of an outline send has any sign, and so adds up like a root.
"""

# The frequency solver, whose answer is the solution at the higher of its two degrees

SMOOTH_GAIN = 0.4
"""The error that is left at a point, over the change that the top degree has made there, where the solution is smooth.

If each degree leaves the share ρ of the error, that ratio is ρ / (1 - ρ). A degree at least halves the error of a
solution that it resolves. The error at a distance is a product of two such errors, so ρ ≤ ¼ and the ratio is up to ⅓.
"""

SINGULAR_GAIN = {2: 2.0, 3: 1.3}
"""The same for what the elements at a singular place cause, by the dimension.

Where a fixed temperature ends, the error at a distance is like 1 / p². That gives 1.3 at degree three, which is usual
in 3D, and 1.8 at degree four, which is usual in 2D. At sharper corners, `corner_safety` multiplies it.
"""

SCRAMBLED_SHARE = 0.5
"""The changes that several regions cause may cancel by chance. This share of their root sum of squares counts too.

The share is empirical. The terms of that sum also cancel for good reasons, so all of it would be far too much.
"""

ENVELOPE_SHARE, ENVELOPE_GAINS = 0.5, (0.12, 1.0)
"""On an element, the error is this share of ρ / (1 - ρ) times the envelope of the change, but within these two factors.

ρ is the ratio of the solution's two highest degrees there. On a thin triangle off the ridges, it is at most the
mean ratio of the three highest. The envelope adds the magnitudes of all coefficients, and is
two to three times the change itself. The limits are empirical.
"""

SINGULAR_FLUX = 2.5
"""On a triangle, a flux's error acts like a wave as high as the root mean square of its top degree; at a ridge, like
one that is so many times higher.

The temperature of that wave was held against what the representation formula misses of the temperature there. That was
0.1 to 0.9 times as much on quenched boxes, and up to 2.4 times where a fixed temperature or a contact ends.
"""

SLOWEST_DECAY = 0.5
"""On a segment or on a strip at a ridge, the two degrees below the top forecast the error too. Their ratio counts up to
this value."""

STRIP_ENDS = 5.4
"""The error at the ends of a strip, over that forecast.

From one corner of a contact to the next, the temperature is like √(1 - x²), whose cubic part vanishes. At both ends, a
cubic misses 1.34 times the root mean square of its quadratic part. Under a chip, 0.7 to 1.26 were measured.
"""

YOUNGEST_LAYER, YOUNGEST_LAYER_AT_A_POINT = 0.1, 0.001
"""No heated layer counts as younger than this share of the band's shortest time: on an element, and at a point.

Where all times are asked for, the band is so wide that little has changed by a tenth of that time. A point may be
probed far earlier than its run was meant for. At a box's corner, a tenth then gave half the true error. The top degree
follows the layer down to about 0.002 there.
"""

BAND_SAFETY = 2.0
"""The error for the lack of higher frequencies, over the change if the highest one is left out.

A response to a flux is like the root of time. So what is missed falls with the root of the highest frequency, which is
2.2 times the next at the usual digits, and the change is half of what is missed. That change may vanish by chance.
Leaving out two changes a value 2.4 times as much or more, so a quarter of that counts too.
"""

FIT_SHARE = 0.3
"""The error of the way back to time, over the combined change if each of the lower frequencies is left out.

Each decay is fitted to the step's digits. But deep within a body, decays of both signs cancel, and their errors do not:
at the centre of a quenched ball they add up to thirty times as much. With this share, the bar covered that at the
centres of a ball, a cylinder and a slab, at 3.5 to 6.5 digits and Fourier numbers from 0.003 to 3.
"""

# The facets that stand for a curved surface. α is half the angle that a facet spans, and R is the radius.

FACET_NEAR = {2: 0.2, 3: 0.12}
"""The error on a cylinder and on a sphere over α² R |∇U|, if the temperature is linear across each facet.

Both were measured against exact solutions.
"""

FACET_RESOLVED = 1 / 3
"""The same, if the elements or their reference resolve the kinks between facets.

A vertex lies α² R / 3 off a circle of equal area, and a facet's middle half as far. So a point counts the offset beside
it, but at least the 0.2 of a cylinder: that is the first wave of the offsets, 2/π², and about the most that they make
of a gradient along the surface.
"""

FACET_ALONG = 0.25
"""Their error at a point is the largest of its nearest facet and of that one's neighbours.

Ripples also run along the surface, so at least this share of the largest error on the whole shape counts. The share is
empirical.
"""

FACET_FAR = 0.085
"""Far away, the facets act as if the surface were moved by this times α³ R.

Their distance from a circle is a sum of waves with no mean. Second-order perturbation gives each one's square times its
wave number, and 2 ζ(3) / π³ = 0.078 for all of them. The centres of heated and of quenched discs show 0.076.
"""

FACET_COAT = 0.2
"""Each side of a wall that is thinner than a facet is wide changes its resistance by this times α².

Polygons of equal area make the wall longer by α² / 6, and thinner by as much. Its two sides share that third.
"""

FACET_UNEVEN = 1.4
"""A stand-in's faces hinder so many times as much heat as regular polygons with their angles would.

A small hole gets four to six sides of unequal length. On blocks with four and nine holes across the flow, against the
same outlines solved in the plane, the error was 1.1 to 1.4 times what `FACET_FAR` gives.
"""

FACET_PATCHY = 0.1
"""Curved faces that are the share s of a stand-in's surface have √(0.1 s) of a circle's far error at a point.

The signs of their offsets vary from facet to facet, so they add up like a root. The 0.1 is empirical.
"""

FACET_SECTION = (0.15, 0.5)
"""On a wall and on a pin, the share of the fall in temperature along a facet that it misses, over offset / thickness.

On uneven facets, the mean offset η around a section is about a tenth of the largest. That changes a pin's section by
4 η over its diameter, and a wall's by √2 η over its thickness. Four cones and a tapered pin needed up to 0.43.
"""


class Ripple(NamedTuple):
    """How a stand-in's error fades: x widths from a curved facet, 1 / (1 + rate · x)^power of it is left."""

    rate: float
    power: int


RIPPLE_ON_SOLID, RIPPLE_ON_WALL, RIPPLE_REACH = Ripple(4.0, 3), Ripple(2.0, 2), 3.0
"""In a solid, on a wall that is thinner than the facet is wide, and the distance from which none is left.

An offset with no mean acts as a quadrupole, whose field falls like the third power in space and like the second in a
plate. The rates and the reach are empirical.
"""

THIN_WALL = (2.0, 20.0)
"""A facet that is n times as wide as its wall is thick has min(n, 2) or n² / 20 times the usual error, whichever is
larger. The wall is a little thicker or thinner there than it was drawn, and stores that much more heat. Both are
empirical."""

FACET_AREA = 1.0
"""The relative error that facets give an impedance in the first instants, over the relative error of their area.

Heat has then entered only a thin layer, whose capacity goes with the area.
"""

FACET_KINK = 2 / np.pi
"""The error over α times the temperature range, in a heated layer that is much thinner than a facet is wide.

At a vertex, the two heated sides enclose π - 2α in place of π, and the temperature rises by that ratio.
"""

RIPPLE, RIPPLE_OVER_ERROR = 0.7, 2.5
"""The most that the kinks add to an element's indicators, over α² R |∇U|; and to a point's difference to the reference,
over the facets' error there. Both are empirical.

So much of a difference is no reason to cut an element. But it may be a true error, as at a kink of the data. So it is
added to the facets' error, which more sides lower. What has a mean along a facet is no ripple, and is not excused.
"""


def kink_share(degree: int) -> float:
    """Return what the kinks add to the change from one degree less to this one, over what they add at degree two.

    The error at a kink is like 1/p².
    """
    return (1 / (degree - 1) ** 2 - 1 / degree**2) / (1 - 1 / 4)


KINK_SAFETY = 4 / 3
"""The error at a point over that part of its difference. At a kink of the flux the error is like 1/p², so the step from
degree one to two removes three quarters of it. Resolved kinks are a part of the facets' error, so the two add up as a
root of squares. A kink of the data may cause the same difference, so no bar is less than `SATURATION` times that."""

FLAT_SHARE = 0.5
"""The share of that part of an element's difference which reaches the temperature: the jump of the double layer."""

# The integrals


def noise_share(digits: float) -> float:
    """Return the error of the integrals and of the compression, as a share of the temperature range.

    Each is held to 10^-digits, and half a digit is left for their sum.
    """
    return float(10 ** (0.5 - digits))


def residual_share(digits: float) -> float:
    """Return the relative residual at which GMRES stops, which is about its error as a share of the temperature.

    It matters where a steady body is far from its surroundings and all at one temperature.
    """
    return float(10 ** -min(digits + 0.5, 10))


def storage_share(digits: float) -> float:
    """Return the same of a body's mean temperature in time, which is an integral of its own.

    Its tables end at 10^(1 - digits) of the body's depth. On a square under a constant flux, the error is 0.3 to 0.8 of
    that, from 3.5 to 6 digits. The report's bars include it, and the check lets so much imbalance pass.
    """
    return float(10 ** (1 - digits))


BLIND_BORE = 12.0
"""With the first equation alone, a bore that is n times as deep as wide multiplies that share by (n / 12)².

W is nearly blind to a temperature that is alike all around a deep bore. The twelve is empirical.
"""

# The independent check

CHECK_SAFETY = 2.0
"""A bar is at least so many times what the check finds.

The check measures the error itself and not a bound on it. On flat walls it comes within a tenth of the true error, and
on stand-ins with small holes or under a spot that is narrower than a facet within two fifths.
"""

CONSTRICTION = 1.0
"""The resistance of a solid beneath a patch of the area A, times k √A.

It is 0.44 for a disc on a half space, and twice that at a solid's corner. With the resistance of a rod as wide as the
patch in its place, the check made four to eleven times the true error of the imbalance of a chip on a plate.
"""

POINT_CONTACT = 10.0
"""From about this ratio of conductivities on, the check takes a good conductor as floating where it touches a poor
one's fixed temperature in a point.

The temperature is like r^α there, with α near (2/π) √(k_poor / k_good). At a ratio of ten, α = 0.2 is below the ¼ that
`SHARP_SAFETY` allows for, and the mesh lets a heat pass that point which the estimate does not see.
"""

CHECK_GROSS = 3.0
"""A run to a `tolerance` has no accuracy in degrees. The check overrules it if it finds more than so many times both
the estimate and that share of the range. The estimate from the residual is only a guide, and may be half the error."""

# A power that follows its mean temperature

FEEDBACK_PEAK = 3.0
"""The largest error of a temperature that a wrong power makes, over the error that it makes of its own mean.

It is the peak over the mean of a uniformly heated body whose surface is held: 1.5 in a slab, 2.5 in a ball, and 2.8 in
a cube. Any resistance at the surface lowers it.
"""

# The report

SAMPLING_SIGMAS = 3.0
"""The standard deviations in the bar of a mean that is taken over samples, as where k depends on the temperature.

That would hold 997 times in 1,000 for random places. These are scattered evenly, which does better.
"""

MEAN_UNCANCELLED = 0.25
"""The share of the error bars of a body's points that its mean temperature has, besides its change to the reference.

That change may cancel by chance. A point's bar is three or four times its own change, so this is that change's size.
"""

FLOW_SAFETY, FLOW_UNCANCELLED = 3.0, 0.1
"""The error of a heat flow over its change from the solution to the reference, and over the sum of that change's
magnitudes on the elements. The first is as for a point; the second covers a change that cancels by chance."""

UNRESOLVED_SHARE = 0.05
"""Where an entry's mean temperature is uncertain by this share of the range, the report vouches for none of its heats.

The mesh may then be far too coarse for what happens at that time, and a flow grows without bound with the frequency of
what is missed. A wall under a daily cycle that the mesh averaged had flows off by four times their bars.
"""

FLOW_WINDOW = 0.15
"""A heat flow's change is also taken so far before and after its time, as a share of the element's duration.

The change is like a Legendre polynomial of degree three, and has most of its inner peak at that distance from a zero.
"""
