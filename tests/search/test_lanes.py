"""The code that is generated for processors which the tests do not run on."""

import re

import pytest
from llvmlite import binding, ir

from sparklsh.search.kernels.lanes import emit_look_up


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
