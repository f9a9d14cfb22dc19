"""Send one attention layer of distilgpt2 through the chip, and see what that does to the perplexity of a text.

This needs the torch extra, and downloads distilbert/distilgpt2 (Apache-2.0, 350 MB) the first time.
"""

import argparse
import math

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from aeflab import load_calibration, open_bench
from aeflab_procedures import Calibrate, ChipSoftmax, run

MODEL = "distilbert/distilgpt2"
# Jane Austen, Pride and Prejudice (1813), in the public domain.
TEXT = (
    "It is a truth universally acknowledged, that a single man in possession of a good fortune, must be in want of a "
    "wife. However little known the feelings or views of such a man may be on his first entering a neighbourhood, this "
    "truth is so well fixed in the minds of the surrounding families, that he is considered as the rightful property "
    "of some one or other of their daughters."
)


class Replaced(torch.overrides.TorchFunctionMode):
    """Inside this, torch's softmax is a function of NumPy arrays."""

    def __init__(self, softmax):
        super().__init__()
        self.softmax, self.errors = softmax, []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        exact = function(*args, **(kwargs or {}))
        if function is not torch.nn.functional.softmax:
            return exact
        # The model masks with the most negative float, and aeflab with -inf.
        logits = args[0].double().masked_fill(args[0] < -1e30, -math.inf)
        found = torch.from_numpy(self.softmax(logits.numpy(), axis=-1)).to(exact.dtype)
        self.errors += (found - exact).abs().amax(dim=-1).flatten().tolist()
        return found


def perplexity(model, tokens):
    with torch.no_grad():
        logits = model(tokens).logits[0, :-1]
    return math.exp(torch.nn.functional.cross_entropy(logits, tokens[0, 1:]))


def perplexity_with(softmax, layer, model, tokens):
    """The perplexity with ``softmax`` in one layer, and the error of each row that went through it."""
    attention, replaced = model.transformer.h[layer].attn, Replaced(softmax)
    forward = attention.forward

    def through_it(*args, **kwargs):
        with replaced:
            return forward(*args, **kwargs)

    attention.forward = through_it
    try:
        found = perplexity(model, tokens)
    finally:
        attention.forward = forward
    if not replaced.errors:
        raise SystemExit("The layer called no softmax that could be replaced. Try another version of transformers.")
    return found, torch.tensor(replaced.errors)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bench", default="sim:high-q,rings=5", help="a bench file or a virtual bench")
    parser.add_argument("--calibration", help="of that bench; without it, the chip is calibrated first")
    parser.add_argument("--layer", type=int, default=2, choices=range(6))
    parser.add_argument("--tokens", type=int, default=128, help="use at most this many")
    options = parser.parse_args()
    if options.tokens < 2:
        parser.error("a perplexity needs at least 2 tokens")

    model = AutoModelForCausalLM.from_pretrained(MODEL, attn_implementation="eager", use_safetensors=True).eval()
    tokens = AutoTokenizer.from_pretrained(MODEL)(TEXT, return_tensors="pt").input_ids[:, : options.tokens]
    exact = perplexity(model, tokens)
    with open_bench(options.bench) as bench:
        if options.calibration:
            calibration = load_calibration(options.calibration)
        else:
            calibration = run(Calibrate(), bench).calibration
        optical, errors = perplexity_with(ChipSoftmax(bench, calibration), options.layer, model, tokens)

    print(f"{len(errors)} rows of layer {options.layer} went through {options.bench}, on {tokens.numel()} tokens.")
    print(f"Row error: median {errors.median():.3%}, worst {errors.max():.3%}")
    print(f"Perplexity: {exact:.3f} exact, {optical:.3f} with the chip, a change of {optical / exact - 1:+.3%}")


if __name__ == "__main__":
    main()
