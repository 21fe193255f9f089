"""Table 2 and the red deer figures of Lande et al. (2006), recomputed from its table 1."""

import numpy as np
import pandas as pd

import lifehistory_ts as lh

TABLE_2 = {
    "Eigenvalues": "0.6852+0.3915j 0.6852-0.3915j -0.7477 -0.0541+0.6858j -0.0541-0.6858j",
    "w": "0.0652+0.2014j 0.1100+0.1310j 0.2051+0.1656j 0.2546+0.0614j 0.3650-0.5593j",
    "z": "0.0168-0.9130j 0.2982-0.9073j 0.7667-0.1816j 0.6729+0.2971j 0.3767+0.3316j",
    "Scaled z": "0.1145-2.3485j 0.8384-2.3119j 1.9877-0.4075j 1.7088+0.8172j 0.9437+0.8828j",
}


def tables(share, jobs):
    printed = lh.datasets.load_lande2006()
    deer = lh.VARGenerator(printed["stability"], equilibrium=printed["equilibrium"])
    variance = lh.demographic_variance(printed["projection"])
    rows = [
        ("gamma", "0.211", f"{deer.gamma:.4f}"),
        ("Return time, years", "5", f"{deer.return_time:.2f}"),
        ("Period, years", "12", f"{deer.period:.2f}"),
        ("Demographic variance", "0.170", f"{variance:.4f}"),
        ("Demographic variance over K", "0.000907", f"{variance / deer.K:.6f}"),
    ]
    caption = "The red deer of Lande et al. (2006), from the two matrices in its table 1."
    yield caption, pd.DataFrame(rows, columns=["Quantity", "Printed", "Computed"])

    computed = (
        deer.eigenvalues,
        deer.right_eigenvectors[1],
        deer.reproductive_value(),
        deer.reproductive_value(scaled=True),
    )
    rows = [
        (name, f"{np.abs(ours - np.array(text.split(), dtype=complex)).max():.5f}")
        for (name, text), ours in zip(TABLE_2.items(), computed, strict=True)
    ]
    caption = "Its table 2, which has four decimals: the largest difference in each complex column."
    yield caption, pd.DataFrame(rows, columns=["Column", "Largest difference"])
