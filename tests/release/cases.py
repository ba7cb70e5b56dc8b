"""What record.py asks of a release. A record keeps its own copy, so a change here affects later records alone."""

_SPRING = "params k = 2\ninputs u\nx1' = x2\nx2' = -k*x1 - x2/2 + u\noutput y = x1\ninitial x1 = 1\nsignal u = sin(t)\n"
_PENDULUM = _SPRING.replace("k*x1", "k*sin(x1)") + "at x1 = 0, x2 = 0, u = 0\n"
_STEPS = (
    "inputs u\ndiscrete every 0.1\nx1[k+1] = 0.9*x1 + 0.1*x2\nx2[k+1] = -0.2*x1 + 0.8*x2 + u\noutput y = x1\n"
    "initial x1 = 1\nsignal u = sin(t)\n"
)
_PAIR = "inputs u\nx1' = x2\nx2' = -2*x1 - 3*x2 + u\noutput y1 = x1\noutput y2 = x2\ninitial x1 = 1\n"
_TURNS = _PAIR + "sample (y1), (y2) every 0.1 delay 0.05\n"
_NOISE = "Q = diag(0, 0.09)\nR = 0.01\n"

FILES = {
    "spring.sys": _SPRING + _NOISE,
    "pendulum.sys": _PENDULUM + _NOISE,
    "sampled.sys": _PENDULUM + _NOISE + "sample (y) every 0.1\n",
    "steps.sys": _STEPS + _NOISE,
    "bent.sys": _STEPS.replace("0.2*x1", "0.2*sin(x1)") + _NOISE,
    "lag.sys": "params q = 4, r = 0.25\nassume q > 0, r > 0\nA = [0 0; 1 -1]\nB = [1; 0]\nC = [0 1]\n"
    "Q = diag(q, 0)\nR = r\nP0 = eye(2)\ninitial x1 = 1\n",
    "three.sys": "inputs u\nx1' = x2\nx2' = -x1 - x2 + x3\nx3' = -2*x3 + u\noutput y1 = x1\noutput y2 = x3\n"
    "initial x1 = 1, x3 = 0.5\npoles -3, -4, -5\nQ = eye(3)\nR = eye(2)\n",
    "turns.sys": _TURNS + "poles 0.5, 0.4\n",
    "loop.sys": _TURNS + "poles 0.5, 0.4\ncost states eye(2) inputs 1\n",
    "noisy_turns.sys": _TURNS + "Q = 0.1*eye(2)\nR = 0.01*eye(2)\ncost states eye(2) inputs 1\n",
    "canonical.sys": "params a1 = 1.2, a2 = -0.5\ninputs u\nx1[k+1] = a1*x1 + x2 + 0.4*u\nx2[k+1] = a2*x1 - 0.3*u\n"
    "output y = x1\nR = 0.0001\nsignal u = sin(t^2)\n",
    "jo.sys": "x1' = x2\nx2' = x2*x3\nx3' = x2\noutput y1 = x1\noutput y2 = x3\ninitial x1 = 0.5, x2 = -0.4, x3 = 0.2",
    "prey.sys": "params a = 1.1, b = 0.4\nassume x1 > 0, x2 > 0\nx1' = x1*(a - b*x2)\nx2' = x2*(x1 - 1)\n"
    "output y = x1\ninitial x1 = 1, x2 = 2\nestimate x1 = 1.2, x2 = 1\n",
    "integral.sys": "x1' = x2\nx2' = -x1 - x1*x2^2\noutput y = x1\ninitial x1 = 0.5\n",
    "cubic.sys": "x1' = x2\nx2' = -x1 - x2^3\noutput y = x1\ninitial x1 = 1\n",
    "algebraic.sys": "A = [0 1 0; 0 0 1; -6 -11 -6]\nC = [1 0 0]\nQ = diag(0, 0, 1)\nR = 1\n",
    "switch.sys": "x1' = max(x2, 0)\nx2' = -x2\noutput y = x1\n",
    "ringing.sys": "A = [0 1; -1 0]\nC = [1 0]\nsample (y1) every 1\n",
    "hidden.sys": "x1' = -x1\nx2' = -2*x2\noutput y = x1\n",
    "blind.sys": "x1' = -x1\nx2' = x2\noutput y = x1\nQ = eye(2)\nR = 1\n",
    "scaled.sys": "params a, b\nx1' = -a*b*x1\noutput y = x1\n",
    "special.sys": "params c = 0\nx1' = c*x2\nx2' = -x2 + c*x2^3\noutput y = x1\n",
    "whole.sys": _TURNS + "system whole\nparams θ = 2, free\nassume θ > 0\nat x1 = 0\nestimate x2 = 0.5\n"
    "signal u = θ*sin(t)\npoles 0.1+0.2j, 0.1-0.2j\nG = [0; 1]\nQ = 1\nR = eye(2)\nN = [0.1 0]\nP0 = eye(2)\n"
    "cost states eye(2) inputs 1\n",
    "broken.sys": "x1' = x2 +* 1\n",
    "plain.csv": "t,u,y\n0,0,1\n0.1,1,0.9\n0.25,0,\n0.3,2,0.7\n0.4,0,0.5\n",
    "titled.csv": "t [ms],u,angle\n0,0,1\n100,1,0.9\n200,0,0.8\n",
    "marks.csv": "t\tu\ty\n0\t0\t1,250\n1\t0\t1,500\n2\t0\t1,750\n",
    "dates.csv": "time,u,y\n01/02/2024,0,1\n01/03/2024,0,1\n01/04/2024,0,1\n",
}
# These commands make further files, which stand for what a user has stored with the release.
WRITTEN = {
    "run.csv": "simulate canonical.sys --plant-only --t-end 59 --seed 1 --csv run.csv",
    "fitted.sys": "identify run.csv --order 2 -o fitted.sys",
}

# The model, the method and the options of each kind of observer.
OBSERVERS = {
    "normal-form": ("pendulum", "normal-form", {"poles": "-2,-3"}),
    "extension": ("jo", "extension", {}),
    "output-transformation": ("prey", "output-transformation", {}),
    "quadrature": ("integral", "output-transformation", {}),
    "high-gain": ("cubic", "auto", {}),
    "ekf": ("pendulum", "ekf", {}),
    "ekf-discrete": ("bent", "ekf", {}),
    "ekf-sampled": ("sampled", "ekf", {}),
    "ekf-unknown": ("pendulum", "ekf", {"unknown": "k=1.5"}),
    "luenberger": ("pendulum", "luenberger", {"linearise": True}),
    "luenberger-discretised": ("lag", "luenberger", {"discretise": 0.1}),
    "luenberger-general": ("spring", "luenberger", {"error_matrix": "[-3 0; 0 -4]"}),
    "reduced": ("spring", "reduced", {}),
    "kalman-steady": ("lag", "kalman", {"steady_state": True}),
    "kalman-varying": ("lag", "kalman", {}),
    "kalman-discrete": ("steps", "kalman", {}),
    "kalman-discrete-varying": ("steps", "kalman", {"steady_state": False}),
    "kalman-sampled": ("noisy_turns", "kalman", {"feedback": "none"}),
    "kalman-sampled-varying": ("noisy_turns", "kalman", {"steady_state": False}),
    "eigenstructure": ("three", "eigenstructure", {"vectors": "singular"}),
    "serial": ("turns", "serial", {}),
    "serial-feedback": ("loop", "serial", {}),
    "adaptive": ("canonical", "adaptive", {"taps": 4}),
    "adaptive-suzuki": ("canonical", "adaptive", {"taps": 0}),
}
# What takes long is done for those that differ in it.
SIMULATED = ("normal-form", "ekf-unknown", "kalman-discrete", "kalman-sampled", "serial-feedback", "adaptive")
IN_FLOAT = ("ekf", "serial-feedback")
PLOTTED = ("ekf-unknown", "adaptive", "serial-feedback")

_LUENBERGER, _KALMAN = "symobs.design(model('spring'), 'luenberger')", "symobs.design(model('lag'), 'kalman')"
_TIMES = "times=np.linspace(0, 1, 11)"
_SHOWN = "'<' in it._repr_html_()"
_DERIVED = (_SHOWN, "sections(it)")
_DRAWN = (_SHOWN, "is_drawn(it.plot())", "table(it)")
_READ_BACK = ("symobs.parse(str(it)) == it", "len({it, symobs.parse(str(it))})")
_STREAM = "np.sin(np.arange(30) ** 2), np.cos(np.arange(30))"

# The expression that makes each result, and then expressions that use the result as `it`.
RESULTS = {
    "system": ("model('whole')", *_READ_BACK, "it == model('whole')", "it.with_values({'free': 3}).values", _SHOWN),
    "system-built": (
        "after(symobs.System([x1, x2], [x2, -p*x1], [x1]), hash)",
        *_READ_BACK,
        "symobs.observability(it).rank",
    ),
    "system-fitted": ("model('fitted')", *_READ_BACK, "it == model('fitted')"),
    "check": ("symobs.check(model('jo'))", "str(it)", *_DERIVED),
    "check-no": ("symobs.check(model('cubic'))", "str(it)", *_DERIVED),
    "check-values": ("symobs.check(model('special'))", "str(it)", *_DERIVED),
    "observability": ("symobs.observability(model('hidden'), targets=['x1'])", *_DERIVED),
    "observability-unknown": ("symobs.observability(model('scaled'), 'all')", *_DERIVED),
    "sensors": ("symobs.sensors(model('hidden'))", *_DERIVED),
    "form": ("symobs.normal_form(model('pendulum'))", "str(it)", *_DERIVED),
    "dynamic-extension": ("symobs.dynamic_extension(model('jo'), [1, 0])", "str(it)", *_DERIVED),
    "transformation": ("symobs.output_transformation(model('prey'))", "str(it)", *_DERIVED),
    "transformation-quadrature": ("symobs.output_transformation(model('integral'))", "str(it)", *_DERIVED),
    "discretisation": ("symobs.discretise(model('lag'), p)", *_DERIVED),
    "sampled-model": (
        "symobs.sampled_model(model('ringing'))",
        *_DERIVED,
    ),
    "riccati": ("symobs.solve_riccati(1, 1, 3, 1)", "str(it)", _SHOWN),
    "riccati-algebraic": (
        "symobs.design(model('algebraic'), 'kalman').steady_state",
        _SHOWN,
    ),
    "riccati-numeric": ("symobs.solve_riccati(0.5, 1, 1, 1, discrete=True, numeric=True)", "str(it)", _SHOWN),
    "subspace": ("symobs.eigenvector_subspace(model('three'), -3)", _SHOWN),
    "family": ("symobs.gain_family(model('three'), '-3,-3,-4')", *_DERIVED),
    "run-plant": (f"symobs.simulate(model('spring'), {_TIMES})", *_DRAWN),
    "run-noisy": (f"symobs.simulate({_KALMAN}, {_TIMES}, seed=1)", "table(it)"),
    "run-blow-up": (f'symobs.simulate(symobs.parse("x\' = x^2; output y = x; initial x = 2"), {_TIMES})', "table(it)"),
    "runs": (f"symobs.simulate_together([{_LUENBERGER}], {_TIMES})", *_DRAWN, "it.errors('luenberger')"),
    "monte-carlo": (f"symobs.monte_carlo({_KALMAN}, 20, {_TIMES}, workers=1)", *_DRAWN),
    "identification": ("symobs.identify('run.csv', 2)", _SHOWN),
    "robustness": (f"symobs.robustness({_LUENBERGER}, sensor_bias=0.1)", _SHOWN),
    "comparison": (f"symobs.compare({{'mine': {_LUENBERGER}}})", _SHOWN, "is_drawn(it.plot())", "'mine' in str(it)"),
    "functions": ("symobs.Functions(model('pendulum'))", "it.f(0.5, [1, 2])", "it.A(0, [[1, 2], [3, 4]], [1])"),
    "identifier": (f"after(symobs.OnlineIdentifier(2, 4), lambda it: it.run({_STREAM}))", f"it.run({_STREAM})"),
    "report": ("symobs.report(model('spring'), 'report', 'luenberger', t_end=0.1)", _SHOWN, "sections(it.observer)"),
    "error": ("symobs.SymobsError('a message')", "str(it)"),
    "error-input": ("caught(lambda: symobs.design(model('spring'), 'none'))", "str(it)"),
    "error-model": ("caught(lambda: model('broken'))", "str(it)"),
    "error-system": ("caught(lambda: model('whole').with_values({'θ': -1}))", "str(it)"),
    "error-design": (
        "caught(lambda: symobs.design(model('cubic'), 'normal-form'))",
        "str(it)",
        "sections(it.evidence)",
    ),
    "error-linear": ("caught(lambda: symobs.design(model('blind'), 'luenberger'))", "str(it)", "sections(it.evidence)"),
    "error-riccati": ("caught(lambda: symobs.solve_riccati(1, 0, 1, 1))", "str(it)"),
    "error-undecided": ("symobs.UndecidedError('a message')", "str(it)"),
    "error-regions": ("caught(lambda: symobs.observability(model('switch')))", "str(it)"),
    "error-time": ("caught(lambda: symobs.design(model('spring'), 'luenberger', time_limit=1e-9))", "str(it)"),
}

# A call with a gap, and keywords for the gap. Each must change the call's value, which shows that it is honoured.
# They include all that a signature hides behind `**`.
_SCENARIO = {
    "{}.initial_error": ["error=[2, 3]"],
    "{}.steady_errors": [
        "inputs=[2]",
        "true_plant={'k': 3}",
        "input_gain=1.5",
        "input_bias=0.5",
        "sensor_gain=1.5",
        "sensor_bias=0.5",
    ],
}
KEYWORDS = {
    "symobs.design(model('spring'), 'luenberger', @).gain_values": [
        "poles=[-7, -8]",
        "gain=[[4], [3]]",
        "error_matrix='[-3 0; 0 -4]'",
        "discretise=0.1",
    ],
    "symobs.design(model('pendulum'), 'luenberger', @).is_linearised": ["linearise=True"],
    "symobs.design(model('spring'), @).method": ["method='reduced'", "theta=3", "gain='[4; 3]'"],
    "symobs.design(model('jo'), 'extension', @).orders": ["orders=[2, 0]", "max_filters=0"],
    "symobs.design(model('cubic'), 'high-gain', [-1, -2], @).poles": ["theta=5"],
    "symobs.design(model('pendulum'), 'ekf', @).form": ["discretise=0.1"],
    "symobs.design(model('pendulum'), 'ekf', @).unknown": ["unknown='k'"],
    "symobs.design(model('pendulum'), 'ekf', unknown='k', @).recursion.W": ["drift=0.5"],
    "symobs.design(model('lag'), 'kalman', @).recursion is None": ["steady_state=True"],
    "symobs.design(model('three'), 'eigenstructure', @).vectors": ["vectors='measure'", "vectors='singular'"],
    "symobs.design(model('three'), vectors='measure', @).gain_values": ["weights=[0.2, 0.3, 0.5]"],
    "symobs.design(model('three'), vectors='optimal', @).condition_number > 20": ["gain_weight=10"],
    "symobs.design(model('three'), poles=[-2, -4, -5], vectors='measure', @).method": [
        "route='range'",
        "route='sylvester'",
    ],
    "np.array(symobs.design(model('loop'), 'serial', @).feedback or [])": ["feedback='discrete'", "feedback='none'"],
    "symobs.design(model('loop'), 'serial', @).start_up is None": ["start_up=False"],
    "symobs.design(model('canonical'), 'adaptive', @).tuning": [
        "taps=3",
        "filter=[0.5, -0.1]",
        "forgetting=0.9",
        "covariance=5",
    ],
    "symobs.report(model('scaled'), 'out', 'high-gain', @).observer.theta": ["theta=7"],
    f"symobs.estimate({_LUENBERGER}, 'plain.csv', @).estimate": [
        "hold=True",
        "step=0.2",
        "estimate={'x2': 1}",
        "every=0.5",
    ],
    f"symobs.estimate({_LUENBERGER}, 'titled.csv', @).t": [
        "columns={'y': 'angle'}",
        "time_unit='ms', columns={'y': 3}",
    ],
    f"symobs.estimate({_LUENBERGER}, 'marks.csv', @).y": ["decimal=','", "decimal='.'"],
    f"symobs.estimate({_LUENBERGER}, 'dates.csv', time_unit='d', @).t": ["date_order='mdy'", "date_order='dmy'"],
    f"symobs.estimate({_LUENBERGER}, 'book.xlsx', @).y": ["sheet='second'"],
    "symobs.identify('run.csv', 2, taps=0, @).t": ["every=0.5"],
    "symobs.identify('run.csv', 2, taps=0, @).y": ["columns={'y': 'x2'}"],
    **{use.format(f"symobs.robustness({_LUENBERGER}, @)"): words for use, words in _SCENARIO.items()},
    **{use.format(f"symobs.compare({{'a': {_LUENBERGER}}}, @)['a']"): words for use, words in _SCENARIO.items()},
}

# Each is run with --json. Those that design and simulate the observers above are added to them.
COMMANDS = [
    *(f"check {name}.sys" for name in ("pendulum", "jo", "prey", "integral", "cubic", "special", "broken", "absent")),
    "check jo.sys --orders 1,0",
    "observability hidden.sys --target x1 --latex out.tex --fragment --two-column",
    "observability scaled.sys --unknown all --seed 3",
    *(f"observability pendulum.sys --inputs {kind} --bias y" for kind in ("generic", "constant", "zero")),
    "sensors hidden.sys",
    "sensors special.sys --candidates x1,x2 --from-scratch --max-sets 1",
    "design spring.sys",
    "design spring.sys --method luenberger --poles -2 -3 --set k=3",
    "design spring.sys --gain '[4; 3]'",
    "design hidden.sys --method luenberger",
    "design cubic.sys --method high-gain --theta 4",
    "design cubic.sys --method normal-form",
    "design spring.sys --method kalman",
    "design algebraic.sys --method kalman",
    "design three.sys --vectors optimal --gain-weight 0.1",
    *(f"design three.sys --vectors measure --route {route}" for route in ("null", "range", "sylvester")),
    *(f"design loop.sys --feedback {cost} --no-start-up" for cost in ("continuous", "discrete")),
    "derive spring.sys --method luenberger",
    "derive spring.sys --method luenberger -o out.tex",
    "simulate spring.sys --plant-only --csv out.csv",
    *(f"simulate spring.sys --plant-only --t-end 1 --noise {kind}" for kind in ("", "both", "process", "measurement")),
    "simulate spring.sys --plant-only --t-end 1 --noise none",
    "simulate steps.sys --method kalman --runs 20 --workers 1 --t-end 1 --csv out.csv",
    "simulate pendulum.sys --method normal-form,high-gain,reduced --theta 5 --t-end 5 --csv out.csv",
    "estimate spring.sys plain.csv --method luenberger --hold --csv out.csv",
    "estimate pendulum.sys plain.csv --unknown k=1.5 --csv out.csv",
    "estimate canonical.sys run.csv --taps 4 --csv out.csv",
    *(
        f"estimate spring.sys plain.csv --method luenberger --time-unit {unit}"
        for unit in ("s", "ms", "us", "ns", "min", "h", "d")
    ),
    "identify run.csv --order 2 -o out.sys --csv out.csv",
    "identify run.csv --order 2 --taps 10",
    "identify run.csv --order 2 --taps 0",
    "sampling turns.sys",
    "sampling ringing.sys",
    "family three.sys --poles -3,-3,-4",
    "compare three.sys --vectors singular --method luenberger --sensor-bias 0.1,0.1 --input-bias 0.1",
    "codegen spring.sys --method luenberger -o out",
    *(f"codegen spring.sys --method luenberger --lang {lang} -o out" for lang in ("python", "c", "matlab")),
    "codegen spring.sys --method luenberger --lang c --precision float -o out",
    "report spring.sys --t-end 1 -o out",
    "report cubic.sys --method normal-form -o out",
]
