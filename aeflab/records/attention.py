"""Rows of attention logits from a Hugging Face model as it reads a text. This needs the ``torch`` extra."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab.model import checks

MAX_CONTEXT = 4096
MAX_TEXT_BYTES = 64 * 2**20
# No tokenizer packs more text than this into a token on average, so the rest of a long text need not be encoded.
_MOST_CHARACTERS_A_TOKEN = 50


def attention_rows(
    model_name: str,
    text: str,
    *,
    context: int = 128,
    windows: int = 120,
    first_query: int = 16,
    progress: Callable[[float], None] | None = None,
) -> Iterator[FloatArray]:
    """Blocks of rows by keys, one for each layer and window, with every head and the queries from ``first_query`` on.

    Only safetensors weights are loaded, and no code that comes with a model is run. The defaults are the paper's.

    Parameters
    ----------
    model_name
        A model's name on the hub, or its folder.
    text
        What the model reads.
    context, windows
        The text is cut into at most ``windows`` windows of ``context`` tokens.
    first_query
        The first token, counted from 0, whose row is kept. Earlier ones see only a few keys.
    progress
        Called after each window with the fraction that is done.

    Yields
    ------
    numpy.ndarray
        Each row is what the model hands to its softmax, less its maximum, with ``-inf`` for a masked key.

    Raises
    ------
    InputError
        The ``torch`` extra or the model is missing, the model has no plain attention, or the text is too short.
    """
    checks.count(context, "the context", MAX_CONTEXT, least=2)
    checks.count(windows, "the number of windows", 100_000)
    checks.count(first_query, "the first query", context - 1, least=0)
    tokenizer, model = _load(model_name)
    longest = getattr(model.config, "max_position_embeddings", None) or MAX_CONTEXT
    checks.count(context, f"the context for {model_name}", longest)
    wanted = text[: _MOST_CHARACTERS_A_TOKEN * context * windows]
    tokens = tokenizer(wanted, add_special_tokens=False, verbose=False)["input_ids"]
    windows = min(windows, len(tokens) // context)
    if not windows:
        raise InputError(f"the text has {len(tokens)} tokens, and one window needs {context}. Give a longer text.")
    for window in range(windows):
        layers = _softmax_inputs(model, tokens[window * context : (window + 1) * context])
        if not layers:
            raise InputError(f"{model_name}: no softmax over the keys was seen. Choose a model with plain attention.")
        for scores in layers:
            rows = scores[0, :, first_query:].double().numpy().reshape(-1, context)
            # Models mask with the most negative float, not with infinity.
            rows[rows < -1e30] = -np.inf
            yield rows - rows.max(axis=1, keepdims=True)
        if progress:
            progress((window + 1) / windows)


class RowSample:
    """An even random sample of the rows that pass through it, in bounded memory."""

    def __init__(self, size: int, seed: int = 0) -> None:
        self._size = checks.count(size, "the number of rows to keep", 1_000_000)
        self._rng = np.random.default_rng(checks.seed(seed))
        self._blocks: list[FloatArray] = []
        self._tickets: list[FloatArray] = []
        self._highest_ticket = 1.0

    def watch(self, blocks: Iterable[FloatArray]) -> Iterator[FloatArray]:
        for block in blocks:
            tickets = self._rng.random(len(block))
            drawn = tickets <= self._highest_ticket
            self._blocks.append(block[drawn])
            self._tickets.append(tickets[drawn])
            if sum(map(len, self._tickets)) > 2 * self._size:
                self.rows()
            yield block

    def rows(self) -> FloatArray:
        """The rows with the lowest tickets so far, in random order."""
        tickets = np.concatenate(self._tickets)
        kept = np.argsort(tickets)[: self._size]
        self._blocks, self._tickets = [np.concatenate(self._blocks)[kept]], [tickets[kept]]
        if len(kept) == self._size:
            self._highest_ticket = float(tickets[kept[-1]])
        return self._blocks[0]


def _load(name: str) -> tuple[Any, Any]:
    try:
        import torch
        import transformers
    except ImportError as error:
        raise InputError(
            f'reading rows from a model needs {error.name}. In the aeflab folder, run: pip install ".[torch]"'
        ) from error
    try:
        tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
        model = transformers.AutoModel.from_pretrained(
            name, attn_implementation="eager", use_safetensors=True, trust_remote_code=False
        )
    except (OSError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"the model {name!r} could not be loaded: {cause} Give a hub name such as distilbert/distilgpt2, "
            "or a folder with safetensors weights."
        ) from error
    return tokenizer, (model.get_encoder() if model.config.is_encoder_decoder else model).to(torch.float32).eval()


def _softmax_inputs(model: Any, tokens: list[int]) -> list[Any]:
    """What each layer hands to its softmax. The logarithm of the output would lose every key that underflows."""
    import torch

    softmaxes = (torch.nn.functional.softmax, torch.softmax, torch.Tensor.softmax)
    seen: list[Any] = []

    class Watch(torch.overrides.TorchFunctionMode):  # type: ignore[misc]
        def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            if function in softmaxes and args and args[0].shape[-2:] == (len(tokens), len(tokens)):
                seen.append(args[0].reshape(1, -1, len(tokens), len(tokens)).clone())
            return function(*args, **(kwargs or {}))

    with torch.no_grad(), Watch():
        model(input_ids=torch.tensor([tokens]))
    return seen
