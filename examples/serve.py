"""Fit a head inside a CNN, export the whole model, and classify with the exported file."""

from pathlib import Path

import torch
from images import argument_parser, batches, embedding_width, load_backbone, load_images

from torchspikeqda import SpikedQDAHead


def main() -> None:
    parser = argument_parser(__doc__, image_size=64)
    parser.add_argument("--output", type=Path, default=Path("results/classifier.pt2"))
    options = parser.parse_args()
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    backbone = load_backbone(options.backbone)
    train, test, classes = load_images(options, backbone)

    head = SpikedQDAHead(embedding_width(backbone), classes, normalize=True)
    model = torch.nn.Sequential(backbone, head).to(device).eval()
    head.fit_loader(batches(train), model)

    example = torch.stack([train[0][0], train[1][0]]).to(device)
    program = torch.export.export(
        model, (example,), dynamic_shapes=[{0: torch.export.Dim("batch", max=4096)}]
    )
    options.output.parent.mkdir(parents=True, exist_ok=True)
    torch.export.save(program, options.output)

    # From here on only torch is needed.
    served = torch.export.load(options.output).module()
    with torch.inference_mode():
        correct = 0
        for images, labels in batches(test):
            predicted = served(images.to(device)).argmax(1).cpu()
            correct += (predicted == labels).sum()
    print(f"{options.output} has test accuracy {correct / len(test):.2%}")


if __name__ == "__main__":
    main()
