"""A strict double of tensorrt, for each supported version. It computes with ONNX Runtime.

It has only what edgehsi uses, under the real names, so any other use fails; `test_bindings.py`
holds it to the real bindings.
"""

import enum
import pickle
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from types import SimpleNamespace

import numpy as np
import onnx
import onnxruntime

VERSIONS = {"8.6": "8.6.1", "10.3": "10.3.0", "11.4": "11.4.0.106"}
_ENUMS = {
    "NetworkDefinitionCreationFlag": {
        8: {"EXPLICIT_BATCH": 0},
        10: {"STRONGLY_TYPED": 1},
        11: {"STRONGLY_TYPED": 0},
    },
    "BuilderFlag": {
        8: {"FP16": 0, "INT8": 1, "TF32": 7, "OBEY_PRECISION_CONSTRAINTS": 10},
        10: {"TF32": 6},
        11: {"TF32": 6},
    },
}


def make_tensorrt(version, cuda):
    """The module. Its `_world` makes it fail in chosen ways, and records what it was asked."""
    major = int(version.split(".")[0])
    world = SimpleNamespace(
        parser_errors=[], build_fails=False, wrong=None, execute_fails=False, builds=[], caches=[]
    )
    NetworkDefinitionCreationFlag, BuilderFlag = (
        enum.IntEnum(name, values[major]) for name, values in _ENUMS.items()
    )
    MemoryPoolType = enum.IntEnum("MemoryPoolType", {"WORKSPACE": 0})
    DataType = enum.IntEnum("DataType", {"FLOAT": 0, "HALF": 1, "INT8": 2, "INT32": 3})
    kinds = {1: DataType.FLOAT, 10: DataType.HALF, 3: DataType.INT8}

    class ILogger:
        Severity = enum.IntEnum("Severity", {"ERROR": 1, "WARNING": 2, "INFO": 3})

        def __init__(self):
            self._ready = True

        def log(self, severity, msg):
            raise NotImplementedError

    class ITensor:
        def __init__(self, _kind):
            self._kind = _kind

        dtype = property(lambda self: self._kind)

    class ILayer:
        __slots__ = ("_inputs", "_name", "_output", "_pinned", *["precision"] * (major == 8))
        num_inputs = property(lambda self: len(self._inputs))

        def get_input(self, index):
            return self._inputs[index]

        def get_output(self, index):
            return [self._output][index]

        if major == 8:

            def set_output_type(self, index, dtype):
                self._pinned = index == 0 and dtype is self.precision is DataType.FLOAT

    class INetworkDefinition:
        __slots__ = ("_layers", "_model")
        num_layers = property(lambda self: len(self._layers))

        def get_layer(self, index):
            return self._layers[index]

    class OnnxParser:
        num_errors = property(lambda _: len(world.parser_errors))

        def __init__(self, network, logger):
            assert logger._ready
            self._network = network

        def parse(self, model):
            graph = onnx.shape_inference.infer_shapes(model).graph
            described = (*graph.input, *graph.value_info, *graph.output)
            tensors = {v.name: v.type.tensor_type.elem_type for v in described}
            tensors |= {t.name: t.data_type for t in graph.initializer}
            self._network._model, self._network._layers = model, []
            for node in graph.node:
                layer = ILayer()
                layer._name, layer._pinned = node.name, False
                layer._output, *layer._inputs = (
                    ITensor(kinds.get(tensors.get(name), DataType.INT32))
                    for name in (node.output[0], *node.input)
                )
                self._network._layers.append(layer)
            return not world.parser_errors

        def get_error(self, index):
            return world.parser_errors[index]

    class IOptimizationProfile:
        def set_shape(self, input, min, opt, max):
            assert all(type(size) is int for size in (*min, *opt, *max))
            assert all(0 < a <= b <= c for a, b, c in zip(min, opt, max, strict=True))
            self._shapes[input] = (min, opt, max)

    class ITimingCache:
        def serialize(self):
            return memoryview(b"timings")

    class IBuilderConfig:
        @property
        def max_aux_streams(self):
            return self._aux_streams

        @max_aux_streams.setter
        def max_aux_streams(self, count):
            self._aux_streams = count

        def set_memory_pool_limit(self, pool, pool_size):
            assert pool is MemoryPoolType.WORKSPACE and type(pool_size) is int
            self._workspace = pool_size

        def set_flag(self, flag):
            self._flags.add(flag.name)

        def clear_flag(self, flag):
            self._flags.discard(flag.name)

        def add_optimization_profile(self, profile):
            self._shapes = profile._shapes
            return 0

        def create_timing_cache(self, serialized_timing_cache):
            world.caches.append(serialized_timing_cache)
            return ITimingCache() if serialized_timing_cache in (b"", b"timings") else None

        def set_timing_cache(self, cache, ignore_mismatch):
            assert isinstance(cache, ITimingCache) and ignore_mismatch is False
            self._cache = cache
            return True

        def get_timing_cache(self):
            return self._cache

    class Builder:
        def __init__(self, logger):
            cuda.need_context()
            logger.log(ILogger.Severity.INFO, "a builder")

        def create_network(self, flags):
            assert flags == {8: 1, 10: 2, 11: 0}[major]
            return INetworkDefinition()

        def create_builder_config(self):
            config = IBuilderConfig()
            config._flags, config._aux_streams = {"TF32"}, -1
            return config

        def create_optimization_profile(self):
            profile = IOptimizationProfile()
            profile._shapes = {}
            return profile

        def build_serialized_network(self, network, config):
            cuda.need_context()
            graph = onnx.load_from_string(network._model).graph
            assert config._shapes.keys() == {value.name for value in graph.input}
            if major == 8:
                used = {layer._output.dtype for layer in network._layers}
                assert (DataType.HALF in used) == ("FP16" in config._flags)
                assert (DataType.INT8 in used) == ("INT8" in config._flags)
            pinned = {layer._name for layer in network._layers if layer._pinned}
            world.builds.append(SimpleNamespace(**vars(config), pinned=pinned))
            plan = (version, cuda.device_name, network._model, config._shapes, world.wrong)
            return None if world.build_fails else memoryview(pickle.dumps(plan))

    class Runtime:
        def __init__(self, logger):
            assert logger._ready

        def deserialize_cuda_engine(self, serialized_engine):
            cuda.need_context()
            engine = ICudaEngine()
            *made_for, model, engine._ranges, engine._wrong = pickle.loads(serialized_engine)
            assert made_for == [version, cuda.device_name], "a stale engine was loaded"
            options = onnxruntime.SessionOptions()
            options.intra_op_num_threads = 1  # its other threads would spin
            engine._session = session = onnxruntime.InferenceSession(model, options)
            engine._types = {
                tensor.name: {"tensor(float)": np.float32, "tensor(int32)": np.int32}[tensor.type]
                for tensor in session.get_inputs() + session.get_outputs()
            }
            return engine

        def __del__(self):
            cuda.destroyed("runtime")

    class ICudaEngine:
        num_io_tensors = property(lambda self: len(self._types))

        def get_tensor_name(self, index):
            return list(self._types)[index]

        def get_tensor_dtype(self, name):
            return DataType.FLOAT if self._types[name] is np.float32 else DataType.INT32

        def create_execution_context(self):
            context = IExecutionContext()
            vars(context).update(vars(self), _shapes={}, _addresses={})
            return context

        def __del__(self):
            cuda.destroyed("engine")

    class IExecutionContext:
        def set_input_shape(self, name, shape):
            low, _, high = self._ranges[name]
            self._shapes[name] = shape
            return all(a <= b <= c for a, b, c in zip(low, shape, high, strict=True))

        def set_tensor_address(self, name, memory):
            assert type(memory) is int
            self._addresses[name] = memory
            return name in self._types and memory % 256 == 0

        def execute_async_v3(self, stream_handle):
            cuda.need_context()
            addresses, shapes, types_ = dict(self._addresses), dict(self._shapes), self._types
            assert addresses.keys() == types_.keys(), "an address is unset"
            assert shapes.keys() == self._ranges.keys(), "a shape is unset"
            assert len(set(addresses.values())) == len(addresses), "two tensors share a buffer"
            session, wrong = self._session, self._wrong

            def on_device(name, shape):
                size = int(np.prod(shape)) * np.dtype(types_[name]).itemsize
                return cuda.at(addresses[name], size).view(types_[name]).reshape(shape)

            def run():
                feeds = {name: on_device(name, shape) for name, shape in shapes.items()}
                for tensor, value in zip(
                    session.get_outputs(), session.run(None, feeds), strict=True
                ):
                    # That output is 0 at those samples, in steps of any length or only of those.
                    lengths = wrong and (wrong[2:] or shapes["lines"][:1])
                    if wrong and wrong[0] in tensor.name and shapes["lines"][0] in lengths:
                        value[..., wrong[1]] = 0
                    on_device(tensor.name, value.shape)[:] = value

            cuda.launch(stream_handle, run)
            return not world.execute_fails

        def __del__(self):
            cuda.destroyed("context")

    module = module_from_spec(ModuleSpec("tensorrt", None))  # torch asks for its spec
    vars(module).update({name: item for name, item in locals().items() if isinstance(item, type)})
    module.__version__, module._world = VERSIONS[version], world
    return module
