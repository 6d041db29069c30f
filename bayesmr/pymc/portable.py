"""What differs between the two PyTensors."""

from typing import Any

from pytensor.graph.op import Op


class PortableOp(Op):
    """An Op that defines ``pullback`` and ``output_shapes`` for either PyTensor."""

    def output_shapes(self, input_shapes: list[Any]) -> list[Any]:
        raise NotImplementedError

    if hasattr(Op, "pullback"):

        def infer_shape(self, node: Any, input_shapes: list[Any]) -> list[Any]:
            return self.output_shapes(input_shapes)

    else:

        def infer_shape(self, fgraph: Any, node: Any, input_shapes: list[Any]) -> list[Any]:  # type: ignore[misc]
            return self.output_shapes(input_shapes)

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
            return self.pullback(inputs, outputs, cotangents)

        def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
            raise NotImplementedError(f"{self} has no gradient.")
