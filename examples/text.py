"""Route messages with a frozen sentence encoder, and notice one that belongs nowhere."""

import argparse
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from transformers import AutoModel, AutoTokenizer

from torchspikeqda import SpikedQDAHead

# Model-written and model-labelled.
MESSAGES = {
    "billing": [
        "I was charged twice this month.",
        "Where can I download my invoice?",
        "Please refund my last payment.",
        "Why did the price go up?",
        "My card was declined at checkout.",
        "The tax on my receipt is wrong.",
    ],
    "delivery": [
        "My parcel has not arrived.",
        "Can I change the shipping address?",
        "The tracking number shows nothing.",
        "The box was left out in the rain.",
        "Do you ship to Norway?",
        "The courier came while I was away.",
    ],
    "account": [
        "I forgot my password.",
        "How do I change my email address?",
        "Please delete my profile.",
        "The login code never reaches my phone.",
        "Someone else has signed in as me.",
        "Can I pick another user name?",
    ],
}
QUESTIONS = [
    "You took too much money from my card.",
    "When will the package be shipped?",
    "I cannot sign in any more.",
    "How long should bread dough rise?",
]


class Encoder(nn.Module):
    """The mean of a transformer's token embeddings."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.transformer = AutoModel.from_pretrained(name)

    def forward(self, attention_mask: Tensor, **inputs: Tensor) -> Tensor:
        tokens = self.transformer(attention_mask=attention_mask, **inputs).last_hidden_state
        return (tokens * attention_mask[..., None]).sum(1) / attention_mask.sum(1, keepdim=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("questions", nargs="*", default=QUESTIONS)
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    options = parser.parse_args()
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    tokenizer = AutoTokenizer.from_pretrained(options.model)
    encoder = Encoder(options.model).to(device).eval()

    def tokenize(texts: Any) -> Any:
        return tokenizer(list(texts), padding=True, truncation=True, return_tensors="pt")

    def collate(pairs: list[tuple[str, int]]) -> Any:
        texts, labels = zip(*pairs, strict=True)
        batch = tokenize(texts)
        batch["labels"] = torch.tensor(labels)
        return batch

    pairs = [(text, label) for label, texts in enumerate(MESSAGES.values()) for text in texts]
    head = SpikedQDAHead(encoder.transformer.config.hidden_size, len(MESSAGES), normalize=True)
    head.fit_loader(DataLoader(pairs, batch_size=8, collate_fn=collate), encoder)

    with torch.no_grad():
        rows = encoder(**tokenize(options.questions).to(device))
    for text, label, novelty in zip(options.questions, head.predict(rows), head.novelty(rows), strict=True):
        print(f"{list(MESSAGES)[label]:9} novelty {novelty:.2f}  {text}")


if __name__ == "__main__":
    main()
