"""The code that is generated for processors which the tests do not run on."""

import ctypes
import re

import numpy as np
import pytest
from llvmlite import binding, ir

from sparklsh.search.kernels.lanes import emit_look_up, emit_quad_products


@pytest.mark.parametrize("triple", ["aarch64-unknown-linux-gnu", "arm64-apple-darwin"])
def test_a_look_up_on_arm_is_four_table_instructions(triple):
    octets, module = ir.VectorType(ir.IntType(8), 64), ir.Module()
    function = ir.Function(module, ir.FunctionType(octets, [octets, octets]), "look_up")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(emit_look_up(builder, *function.args, triple, "+neon"))
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    machine = binding.Target.from_triple(triple).create_target_machine()
    code = machine.emit_assembly(binding.parse_assembly(str(module)))
    assert re.findall(r"(?m)^\t([a-z]+)", code) == ["tbl"] * 4 + ["ret"]


@pytest.mark.parametrize("features", ["", "+avx2", "+avx512vnni"])
def test_every_processor_gets_the_same_products_of_bytes(features):
    host = binding.get_host_cpu_features().flatten()
    if features and features not in host.split(","):
        pytest.skip(f"this processor lacks {features}")
    words, module = ir.VectorType(ir.IntType(32), 16), ir.Module()
    kind = ir.FunctionType(ir.VoidType(), [words.as_pointer()] * 3)
    function = ir.Function(module, kind, "add_quad_products")
    builder = ir.IRBuilder(function.append_basic_block())
    loaded = [builder.load(pointer, align=1) for pointer in function.args]
    builder.store(emit_quad_products(builder, *loaded, features), function.args[0], align=1)
    builder.ret_void()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_default_triple().create_target_machine(features=host)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    address = engine.get_function_address("add_quad_products")

    rng = np.random.default_rng(0)
    small = rng.integers(0, 128, (16, 4)).astype(np.uint8)
    signed = rng.integers(-127, 128, (16, 4)).astype(np.int8)
    small[:2], signed[0], signed[1] = 127, 127, -127  # these come nearest to saturating
    sums = np.arange(16, dtype=np.int32)
    expected = sums + (small.astype(int) * signed).sum(axis=1)
    call = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(address)
    call(sums.ctypes.data, small.ctypes.data, signed.ctypes.data)
    assert sums.tolist() == expected.tolist()
