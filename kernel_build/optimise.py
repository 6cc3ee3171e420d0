"""From IR to an object file for one instruction set. LLVM chooses the width of the vectors here."""

import llvmlite.binding as llvm

from .platforms import InstructionSet

# All that the machine code may need from outside. Anything else would be a part of Numba or of Python.
_MATHEMATICS = ["sqrt", "exp", "exp2", "expm1", "log", "log1p", "pow", "erf", "erfc", "hypot"]
_C_LIBRARY = {*_MATHEMATICS, *(f"{name}f" for name in _MATHEMATICS), "memset", "memcpy", "memmove"}

# A vectorised loop first checks that its arrays do not overlap. By default LLVM makes one such check for a whole outer
# loop, which fails for different rows of one workspace, and the scalar copy of the loop then runs.
llvm.set_option("", "-hoist-runtime-checks=false")


def target_machine(triple: str, instruction_set: InstructionSet) -> llvm.TargetMachine:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    triple = triple or llvm.get_process_triple()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(
        instruction_set.cpu, instruction_set.features, opt=3, reloc="pic", codemodel="small"
    )


def optimised(ir: str, entry_points: list[str], machine: llvm.TargetMachine) -> llvm.ModuleRef:
    """The module after LLVM's whole pipeline, in which only the entry points can be called from outside."""
    module = llvm.parse_assembly(ir)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    for value in [*module.functions, *module.global_variables]:
        if not value.is_declaration and value.name not in entry_points:
            value.linkage = "internal"
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return module


def object_code(ir: str, entry_points: list[str], triple: str, instruction_set: InstructionSet) -> bytes:
    """The object file. Its entry points end in the name of the instruction set, so that all can share a library."""
    machine = target_machine(triple, instruction_set)
    module = optimised(ir, entry_points, machine)
    outside = {value.name for value in [*module.functions, *module.global_variables] if value.is_declaration}
    if foreign := sorted(name for name in outside - _C_LIBRARY if not name.startswith("llvm.")):
        raise RuntimeError(
            f"{', '.join(entry_points)} would need {', '.join(foreign)} at run time. A kernel must not allocate, and "
            "may call only the functions of the C library that kernel_build/optimise.py lists."
        )
    for name in entry_points:
        function = module.get_function(name)
        function.name, function.visibility = f"{name}_{instruction_set.name}", "hidden"
    return machine.emit_object(module)
