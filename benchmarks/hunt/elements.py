"""Finite elements (NGSolve) for the drawn problems. They share no code with heatbem.

Each body has a space of its own. Fixed temperatures and perfect contacts are exchanges with a huge conductance. The
unknown is the integral of the conductivity's change with the temperature, which mostly is the temperature itself.
"""

import functools
import itertools
import operator
from collections import defaultdict

import ngsolve
import numpy as np
from netgen import occ
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from fem import STAGES, coefficient, polygon_face

from .shapes import outlines_of

_STEFAN_BOLTZMANN, _ZERO = 5.670374419e-8, 273.15
_HUGE = 1e9  # over the conductivity
_NUDGE = 1e-7  # by which a point is moved into its body, so that the mesh finds it there


def face_of(outline, cuts):
    if isinstance(outline, dict):
        return occ.WorkPlane().Circle(*outline["centre"], outline["radius"]).Face()
    return polygon_face(np.array(outline, float), cuts)


def _for_scipy(matrix):
    return sparse.csr_array(tuple(map(np.array, matrix.CSR())), shape=matrix.shape)


class Elements:
    """A `fine` solution has one order, three layers at the corners and as many time steps again more than the other.

    It also has a finer mesh on a thin heated layer and under a tensor, where higher orders alone gain little.
    """

    def __init__(self, draft, fine, times):
        self.draft, self.bodies, self.fine, self.clock = draft, draft.keys["body"], fine, ngsolve.Parameter(0)
        self.times, self.switches = np.array(times), np.array([0, *draft.switches])
        self.mesh, self.sides = self._meshed()
        order = 4 + fine
        self.mesh.Curve(order)
        spaces = [ngsolve.H1(self.mesh, order=order, definedon=body["name"]) for body in self.bodies]
        self.space, self.names = ngsolve.FESpace(spaces), [body["name"] for body in self.bodies]
        self.solution, self.ones = ngsolve.GridFunction(self.space), ngsolve.GridFunction(self.space)
        self.trials, self.tests = (dict(zip(self.names, own, strict=True)) for own in self.space.TnT())
        self.weight = 2 * np.pi * ngsolve.x if draft.radius else ngsolve.CF(1)
        self.u = {
            name: self._temperature(name, own) for name, own in zip(self.names, self.solution.components, strict=True)
        }
        self.tables, self.powers, self.heats = [], [], {entry["name"]: 0.0 for entry in draft.keys["boundary"]}
        for name, ones in zip(self.names, self.ones.components, strict=True):
            ones.Set(1, definedon=self.mesh.Materials(name))
        self.anywhere = self.mesh.MapToAllElements(ngsolve.IntegrationRule([(0.3, 0.3, 0)], [1.0]), ngsolve.VOL)[:1]
        self.at_vertices = self.ones.vec.FV().NumPy() > 0.5
        self.past = draft.keys.get("initial")
        self._assemble()

    def _temperature(self, body, unknown):
        return self.draft.curves[body].temperature(unknown) if body in self.draft.curves else unknown

    def _unknown(self, body, temperature):
        return self.draft.curves[body].integral(temperature) if body in self.draft.curves else temperature

    def _meshed(self):
        """Return the mesh, and for the name of each of its edges those of the bodies that it is part of."""
        draft, faces, cuts = self.draft, [], [tuple(place) for place, _ in self.draft.spots]
        stretch = max((np.linalg.norm(own, 2) for own in draft.tensors.values()), default=1)
        reach = (
            float(draft.radius + 1 + 8 * np.sqrt(draft.end * 10 * stretch))
            if draft.end
            else 1e4
            if draft.radius
            else 1e3
        )
        for body in self.bodies:
            far = (
                np.multiply(reach, [[0, -1], [1, -1], [1, 1], [0, 1]])
                if draft.radius
                else {"centre": [0, 0], "radius": reach}
            )
            outlines = [far] * body.get("exterior", False) + outlines_of(body)
            faces.append(functools.reduce(operator.sub, (face_of(outline, cuts) for outline in outlines)))
            faces[-1].faces.name = body["name"]
        whole, sides = occ.Glue(faces), {}
        # The surface's elements resolve the thinnest layer that is sampled: the one soonest after a switch.
        lag = (self.times - self.switches[np.searchsorted(self.switches, self.times) - 1]).min() if draft.end else 1
        spread = np.sqrt(
            np.multiply([4 * lag, draft.end or 1], min(body["diffusivity"] for body in self.bodies) / stretch)
        )
        width, within = np.clip([1.5 - 0.5 * self.fine, 1.5] * np.minimum(spread, spread[1]), 0.03, 0.15).tolist()
        if not draft.end:  # a tensor makes thin layers along its stronger direction
            width, within = np.divide([width, within], np.sqrt(stretch)).tolist()
        # Under radiation, a plate's temperature may change within a few thicknesses. A coat's curved elements may fold.
        if {"thin plate", "coated"} & set(draft.features):
            width = 0.02
        finer = float(stretch ** (0.2 + 0.2 * self.fine))
        width /= finer
        for edge in whole.edges:
            middle = edge.Value(np.dot(edge.parameter_interval, [0.47, 0.53]))
            mine = [own for own in draft.edges if own.holds(np.array([[middle.x, middle.y]]))[0]]
            edge.name = "_".join(f"{own.body}x{own.number}" for own in mine) or "far"
            if mine:
                sides[edge.name] = mine
                edge.maxh = min(width, mine[0].circle["radius"] / 4) if mine[0].circle else width
        for vertex in whole.vertices:
            place = np.array([[vertex.p.x, vertex.p.y]])
            vertex.hpref = int(any(own.ends is not None and own.holds(place)[0] for own in draft.edges))
            for spot, size in draft.spots:
                if np.allclose(spot, place[0], atol=1e-9):
                    vertex.maxh = size / stretch ** (0.5 + self.fine)  # a tensor presses its heat against the wall
        is_open = any(body.get("exterior") for body in self.bodies)
        mesh = ngsolve.Mesh(
            occ.OCCGeometry(whole, dim=2).GenerateMesh(
                maxh=reach if is_open else 2 * within, grading=0.5 / finer ** (2 / 3)
            )
        )
        if any(own.ends is not None for own in draft.edges):
            mesh.RefineHP(4 + 3 * self.fine, 0.2)
        return mesh, sides

    def _datum(self, value, edge=None, temperature=None):
        if isinstance(value, dict) and "of" in value:
            (places, values), rises = np.transpose(value["table"]), []
            for place, bend in zip(
                places, np.diff(np.diff(values) / np.diff(places), prepend=0, append=0), strict=True
            ):
                rises.append(bend * ngsolve.IfPos(temperature - place, temperature - place, 0))
            return sum(rises, ngsolve.CF(values[0]))
        if isinstance(value, dict):
            self.tables.append((ngsolve.Parameter(0), np.array(value["table"], float)))
            return self.tables[-1][0]
        normal = dict(zip(("nx", "ny"), edge.at(np.zeros(1))[1][0].tolist(), strict=True)) if edge else {}
        if edge and edge.circle:
            arms = ngsolve.CF((ngsolve.x, ngsolve.y)) - ngsolve.CF(tuple(edge.circle["centre"]))
            normal = {
                "nx": edge.side * arms[0] / edge.circle["radius"],
                "ny": edge.side * arms[1] / edge.circle["radius"],
            }
        return coefficient(value, self.clock, normal | {"temperature": temperature})

    def _density(self, power, body, region):
        """Return a parameter that holds a power over the size of its region, as the mean temperature there sets it."""
        density, mean = ngsolve.Parameter(0), ngsolve.Parameter(0)
        law = self._datum(power, temperature=mean) / self._integral(ngsolve.CF(1), region)
        self.powers.append((density, mean, law, self.u[body], region))
        return density

    def _mean(self, function, region):
        return self._integral(function, region) / self._integral(ngsolve.CF(1), region)

    def _integral(self, function, region):
        return ngsolve.Integrate(self.weight * function, self.mesh, definedon=region, order=12)

    def _region(self, entry):
        """Return the names of the mesh's edges on which an entry acts, each with the body's edge."""
        alone = {name: sides[0] for name, sides in self.sides.items() if len(sides) == 1}
        return {name: edge for name, edge in alone.items() if edge.body == entry["body"] and edge.number in entry["on"]}

    def _boundaries(self, entry):
        return self.mesh.Boundaries("|".join(self._region(entry)))

    def _outflow(self, entry, edge):
        body = entry["body"]
        u = self._temperature(body, unknown := self.trials[body].Trace())
        data = {key: self._datum(entry[key], edge, u) for key in entry if key not in ("name", "body", "on", "power")}
        if "emissivity" in data:  # its slope would send Newton's method the wrong way, so it lags behind
            data["emissivity"] = self._datum(entry["emissivity"], edge, self.u[body])
        if "temperature" in data:
            conductance = _HUGE * self.bodies[self.names.index(body)]["conductivity"]
            return conductance * (unknown - self._unknown(body, data["temperature"]))
        ambient = data.get("ambient", ngsolve.CF(0))
        radiated = _STEFAN_BOLTZMANN * ((u + _ZERO) ** 4 - (ambient + _ZERO) ** 4)
        return (
            data.get("convection", 0) * (u - ambient) + data.get("emissivity", 0) * radiated - data.get("heat_flux", 0)
        )

    def _assemble(self):
        stiffness = ngsolve.BilinearForm(self.space)
        mass = ngsolve.BilinearForm(self.space)
        self.sources, self.outflows = [], defaultdict(lambda: ngsolve.BilinearForm(self.space))
        for body, start in zip(self.bodies, self.solution.components, strict=True):
            name, region = body["name"], self.mesh.Materials(body["name"])
            u, v, dx = self.trials[name], self.tests[name], ngsolve.dx(name, bonus_intorder=2)
            tensor = body["conductivity"] * self.draft.tensors.get(name, np.eye(2))
            flux = ngsolve.CF(tuple(tensor.ravel()), dims=(2, 2)) * ngsolve.grad(u)
            stiffness += self.weight * flux * ngsolve.grad(v) * dx
            mass += self.weight * body["conductivity"] / body["diffusivity"] * u * v * dx
            pattern = self.weight * self._datum(body.get("heat_source", 1))
            strength = (
                self._density(body["power"], name, region)
                if "power" in body
                else ngsolve.Parameter("heat_source" in body)
            )
            self.sources.append((strength, ngsolve.LinearForm(pattern * v * dx).Assemble().vec.FV().NumPy().copy()))
            start.Set(self._unknown(name, self._datum(body.get("initial", 20))), definedon=region)
            if body.get("exterior") and self.draft.radius and not self.draft.end:  # in space, it fades like 1 / r
                place, fading = ngsolve.CF((ngsolve.x, ngsolve.y)), u.Trace() - self._unknown(name, ngsolve.CF(20))
                inverse = ngsolve.CF(tuple(np.linalg.inv(tensor).ravel()), dims=(2, 2))
                rate = (place * ngsolve.specialcf.normal(2)) / (place * (inverse * place) + 1e-9)
                self.outflows["far"] += (
                    self.weight * ngsolve.IfPos(rate, rate, -rate) * fading * v.Trace() * ngsolve.ds("far")
                )
        conductances = {frozenset(own["between"]): own["conductance"] for own in self.draft.keys.get("contact", [])}
        perfect = _HUGE / 10 * min(body["conductivity"] for body in self.bodies)
        for name, sides in self.sides.items():
            if len(sides) == 2:
                one, other = (self._temperature(own.body, self.trials[own.body].Trace()) for own in sides)
                given = conductances.get(frozenset(own.body for own in sides), perfect)
                flux = self.weight * self._datum(given, temperature=(one + other) / 2) * (one - other)
                v = self.tests[sides[0].body].Trace() - self.tests[sides[1].body].Trace()
                if self.draft.curves or isinstance(given, str):
                    self.outflows["contacts"] += (flux * v).Compile() * ngsolve.ds(name)
                else:
                    stiffness += flux * v * ngsolve.ds(name)
        self.stiffness = _for_scipy(stiffness.Assemble().mat)
        self.mass = _for_scipy(mass.Assemble().mat)
        for entry in self.draft.keys["boundary"]:
            inflow = self._density(entry["power"], entry["body"], self._boundaries(entry)) if "power" in entry else 0
            for name, edge in self._region(entry).items():
                outflow = self.weight * (self._outflow(entry, edge) - inflow)
                outflow = (outflow * self.tests[entry["body"]].Trace()).Compile()
                self.outflows[entry["name"]] += outflow * ngsolve.ds(name, bonus_intorder=6)
        self.values, self.factors, self.rate = self.solution.vec.FV().NumPy(), None, None

    def _factorised(self, rate):
        matrix = self.stiffness + rate * self.mass + sparse.diags_array(1.0 * (self.stiffness.diagonal() == 0))
        for form in self.outflows.values():
            form.AssembleLinearization(self.solution.vec)
            matrix += _for_scipy(form.mat)
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def _solve(self, time, rate, known):
        """Solve rate · M (u - known) + K u + outflow(u) = source by Newton's method, and return the entries' inflows.

        The factors are kept as long as they serve.
        """
        self.clock.Set(time)
        for parameter, rows in self.tables:
            parameter.Set(np.interp(time, *rows.T))
        u, outflow, last, flows = self.values, self.solution.vec.CreateVector(), np.inf, {}
        for _ in range(60):
            for density, mean, law, temperature, region in self.powers:
                mean.Set(self._mean(temperature, region))
                density.Set(law(self.anywhere).item())
            residual = rate * (self.mass @ (u - known)) + self.stiffness @ u
            residual -= sum(strength.Get() * pattern for strength, pattern in self.sources)
            for name, form in self.outflows.items():
                form.Apply(self.solution.vec, outflow)
                residual += outflow.FV().NumPy()
                flows[name] = -ngsolve.InnerProduct(outflow, self.ones.vec)
            if self.factors is None or rate != self.rate:
                self.factors, self.rate = self._factorised(rate), rate
            correction = self.factors.solve(residual)
            if (change := abs(correction).max()) < (1e-4 if rate else 1e-6) and last < np.inf:
                break
            # Only the vertices' unknowns are temperatures. After a jump, those of higher orders are far larger.
            rise = max(abs(correction[self.at_vertices]).max(), 500)
            u -= (500 / rise if "radiation" in self.draft.features or self.draft.curves else 1) * correction
            self.factors, last = self.factors if change < last / 4 else None, change
        assert change < max(0.1, 1e-6 * abs(u).max()), "Newton's method has not converged"
        return flows

    def _instants(self, asked):
        """Return the ends of the time steps. Their length doubles after every switch, as far as the data allow."""
        draft, instants = self.draft, [0.0]
        for begin, end in itertools.pairwise([0, *draft.switches, draft.end]):
            lags = (end - begin) * 4.0 ** -np.arange(np.ceil(np.log(max(end - begin, 0.1) / 1e-5) / np.log(4)))
            instants += [*(begin + lags[1:]), end]
        instants = np.union1d(instants, [*asked, *draft.kinks])
        instants = instants[np.isin(instants, asked) | (np.diff(instants, append=np.inf) > 1e-9 * draft.end)]
        longest = min(draft.period / 9, draft.end / 3)  # under a stiff exchange that swings, the stages lose order
        counts = (2 + 2 * self.fine) * np.ceil(np.diff(instants) / longest + 1e-9).astype(int)
        return [np.linspace(*ends, count + 1) for ends, count in zip(itertools.pairwise(instants), counts, strict=True)]

    def temperatures(self, points, bodies):
        """Return (time, point), and leave the solution at the end."""
        if not self.draft.end:
            self.flows = self._solve(0, 0, self.values)
            return self._at(points, bodies)[None]
        if self.past == "steady":
            self._solve(0, 0, self.values)
        elif self.past == "periodic":
            self._make_periodic()
        self.at_start = [self._content(index) for index in range(len(self.bodies))]
        return self._marched(lambda: self._at(points, bodies))

    def _make_periodic(self):
        """Find the start that one period brings back. That is a linear equation."""

        def after_a_period(start):
            self.values[:] = start
            self._marched(lambda: 0)
            return self.values.copy()

        first = self.values.copy()
        gain = after_a_period(first) - first
        size = np.linalg.norm(first)  # of the trial vectors, so that Newton's tolerance counts for little
        shape, of_first = (len(first),) * 2, first + gain
        operator = LinearOperator(
            shape, lambda own: own - (after_a_period(first + size * own) - of_first) / size, dtype=float
        )
        self.values[:] = first + gmres(operator, gain, rtol=1e-6, restart=30, maxiter=1)[0]

    def _marched(self, measure):
        """Go through the time span, and return a `measure` at each of the times."""
        found, u, self.heats = {}, self.values, dict.fromkeys(self.heats, 0.0)
        for ends in self._instants(self.times):
            step = ends[1] - ends[0]
            for begin in ends[:-1]:
                before, slopes = u.copy(), []
                for row, weight in zip(STAGES, STAGES[-1], strict=True):
                    known = before + step * sum(share * slope for share, slope in zip(row, slopes, strict=False))
                    self.flows = self._solve(begin + step * sum(row) * (1 - 1e-6), 1 / (step * row[-1]), known)
                    slopes.append((u - known) / (step * row[-1]))
                    self.heats = {name: heat + step * weight * self.flows[name] for name, heat in self.heats.items()}
            if ends[-1] in self.times:
                found[ends[-1]] = measure()
        return np.array([found[time] for time in self.times])

    def _at(self, points, bodies):
        values = np.full(len(points), np.nan)
        turns = np.exp(2j * np.pi * (np.arange(12) + 0.3) / 12)
        for index, (point, name) in enumerate(zip(points, bodies, strict=True)):
            for shift in np.append(0, np.outer([1, 30], _NUDGE * turns)):
                place = self.mesh(point[0] + shift.real, point[1] + shift.imag)
                if place.nr >= 0 and self.mesh[ngsolve.ElementId(ngsolve.VOL, place.nr)].mat == name:
                    values[index] = self._temperature_at(point, name)(place)
                    break
        return values

    def _temperature_at(self, point, body):
        """Return the function for a body's temperature at a point: a fixed one's formula there, or the solution."""
        for entry in self.draft.keys["boundary"]:
            if entry["body"] == body and isinstance(entry.get("temperature"), str):
                for edge in self._region(entry).values():
                    if edge.holds(point[None])[0]:
                        return self._datum(entry["temperature"], edge)
        return self.u[body]

    def _on_entry(self, entry, nodes):
        """Return an entry's fixed temperature at the end, at these nodes of all its elements."""
        if isinstance(given := entry["temperature"], dict):
            return np.array(given["table"][-1][1:])
        places = {name: self.mesh.MapToAllElements(nodes, self.mesh.Boundaries(name)) for name in self._region(entry)}
        return np.concatenate([self._datum(given, edge)(places[name]) for name, edge in self._region(entry).items()])

    def report(self):
        """Return the numbers of heatbem's report for the last instant, by name and quantity."""
        numbers, mesh = {}, self.mesh
        nodes = ngsolve.IntegrationRule([(share, 0, 0) for share in np.linspace(0, 1, 201)], np.ones(201).tolist())
        for entry in self.draft.keys["boundary"]:
            u, region = self.u[entry["body"]], self._boundaries(entry)
            values = u(mesh.MapToAllElements(nodes, region))
            own = {"heat_flow": self.flows[entry["name"]], "mean_temperature": self._mean(u, region)}
            if "temperature" in entry:  # the data are better than their projection
                values = self._on_entry(entry, nodes)
            own |= {"min_temperature": values.min(), "max_temperature": values.max()}
            own |= {"heat_in": self.heats[entry["name"]]} if self.draft.end else {}
            numbers |= {(entry["name"], quantity): value for quantity, value in own.items()}
        count = 11 + 6 * self.fine  # the two lattices share no inner point, so their extremes differ by what they miss
        square = [(i / count, j / count, 0) for i in range(count + 1) for j in range(count + 1)]
        lattices = {ngsolve.QUAD: square, ngsolve.TRIG: [point for point in square if sum(point) < 1 + 1e-9]}
        within = {kind: ngsolve.IntegrationRule(own, [1.0] * len(own)) for kind, own in lattices.items()}
        for index, body in enumerate(self.bodies):
            u, region = self.u[body["name"]], mesh.Materials(body["name"])
            if not body.get("exterior"):
                values = u(mesh.MapToAllElements(within, region))
                numbers[body["name"], "mean_temperature"] = self._mean(u, region)
                # Finite elements overshoot where two fixed temperatures meet, and at a kink of one within an element.
                fixed = [entry["temperature"] for entry in self.draft.keys["boundary"] if "temperature" in entry]
                if len(fixed) < 2 and "max(nx" not in str(fixed):
                    numbers[body["name"], "min_temperature"] = values.min()
                    numbers[body["name"], "max_temperature"] = values.max()
            if self.draft.end:
                given = self._integral(self._unknown(body["name"], self._datum(body.get("initial", 20))), region)
                at_start = self.at_start[index] if self.past in ("steady", "periodic") else given
                capacity = body["conductivity"] / body["diffusivity"]
                numbers[body["name"], "stored_heat"] = capacity * (self._content(index) - at_start)
        return numbers

    def _content(self, index):
        return self._integral(self.solution.components[index], self.mesh.Materials(self.names[index]))
