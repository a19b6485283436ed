import onnx.parser
import pytest

from edgehsi.export.rules import VERSIONS, check_rules

PAIR = "float s = {0.1}, int8 z = {0}"
QDQ = "q = QuantizeLinear(x, s, z) y = DequantizeLinear(q, s, z)"
WEIGHTS = "float[2,2,1,1] w = {1,2,3,4}, float[2] s = {1,1}, int8[2] z = {0,0}"


def problems(body, constants="", x="float[1,2,3,4]", y="float[]", opset=17):
    text = f'<ir_version: 8, opset_import: ["": {opset}, "other": 1]> g ({x} x) => ({y} y)'
    model = onnx.parser.parse_model(f"{text} {f'<{constants}>' if constants else ''} {{ {body} }}")
    for node in model.graph.node:
        node.name = f"makes_{node.output[0]}"
    return check_rules(model)


def weights(axis):
    quantise = f"q = QuantizeLinear<axis={axis}>(w, s, z)"
    return f"{quantise} d = DequantizeLinear<axis={axis}>(q, s, z) y = Conv(x, d)"


@pytest.mark.parametrize(
    ("body", "options"),
    [
        (QDQ, {"constants": PAIR}),
        (weights(0), {"constants": WEIGHTS}),
        ("y = Cast<to=1>(x)", {"x": "uint8[2]"}),
        ("y = ArgMax<axis=1>(x)", {"x": "float[1,2,3,4,5]", "y": "int64[]"}),
        ('y = Einsum<equation="abcd,abcd->ab">(x, x)', {}),
    ],
)
def test_what_is_allowed(body, options):
    assert problems(body, **options) == []


@pytest.mark.parametrize(
    ("body", "options", "message", "versions"),
    [
        ("y = Cast<to=1>(x)", {"x": "uint16[2]"}, "uint16", VERSIONS),
        ("y = Cast<to=1>(x)", {"x": "int16[2]"}, "int16", VERSIONS),
        ("u = Cast<to=2>(x) y = Cast<to=1>(u)", {}, "uint8", VERSIONS),
        ("y = Gather(x, i)", {"constants": "int64[1] i = {-1}"}, "negative index", VERSIONS),
        ("y = Gather(x, i)", {"constants": "int64[1] i = {3000000000}"}, "int32", ("8.6",)),
        ("y = ArgMax<axis=0>(x)", {"x": "float[1,2,3,4,5]", "y": "int64[]"}, "last four", VERSIONS),
        ("y = CumSum(x, a)", {"constants": "int32 a = {0}"}, "sequentially", VERSIONS),
        ("y = Det(x)", {"x": "float[2,2]"}, "not a supported", VERSIONS),
        ("y = other.Relu(x)", {}, "not a supported", VERSIONS),
        (
            "y = ConvInteger(x, x)",
            {"x": "int8[1,1,1,1]", "y": "int32[]"},
            "not a supported",
            VERSIONS,
        ),
        ("y = Gelu(x)", {"opset": 20}, "needs version 10", ("8.6",)),
        ('y = Einsum<equation="...c->...">(x)', {}, "ellipsis", ("8.6",)),
        ("y = Conv(x, x)", {}, "weights that are not constant", VERSIONS),
        ("a = Shape(x) y = Unsqueeze(x, a)", {}, "axes that are not constant", VERSIONS),
        (QDQ, {"constants": "float s = {0.1}, int8 z = {3}"}, "zero point", VERSIONS),
        (QDQ, {"constants": "float s = {0.1}, uint8 z = {0}"}, "zero point", VERSIONS),
        (QDQ.replace(", z", ""), {"constants": "float s = {0.1}"}, "zero point", VERSIONS),
        (QDQ, {"constants": "float s = {0}, int8 z = {0}"}, "positive scale", VERSIONS),
        (
            "s = ReduceMax<keepdims=0>(x) " + QDQ,
            {"constants": "int8 z = {0}"},
            "constant",
            VERSIONS,
        ),
        (QDQ, {"constants": WEIGHTS}, "activation by channel", VERSIONS),
        (weights(1), {"constants": WEIGHTS}, "output channel", VERSIONS),
        (
            "b = DequantizeLinear<axis=0>(z, s, z) y = Conv(x, w, b)",
            {"constants": WEIGHTS},
            "bias",
            VERSIONS,
        ),
    ],
)
def test_each_broken_rule_names_its_node(body, options, message, versions):
    found = [v for v in problems(body, **options) if message in v.problem and "'makes_y'" in v.node]
    assert [violation.versions for violation in found] == [versions]


def test_a_new_opset_is_too_new_for_8_6():
    assert [str(v) for v in problems("y = Relu(x)", opset=19)] == [
        "the graph: opset 19 is too new (TensorRT 8.6)"
    ]
