"""Published GMACS folders, with options turned on that no published model uses."""

import re
import shutil

VON_BERTALANFFY = {5: (260, 0.11, 0.2), 6: (260, 0.11, 0.1), 7: (260, 0.11, 0.08, 0.15)}


def _edit(file, pattern, replacement):
    text, count = re.subn(pattern, replacement, file.read_text(), count=1, flags=re.M)
    assert count == 1, pattern
    file.write_text(text)


def copied(reference, case, folder):
    shutil.copytree(reference / "published" / case / "inputs", folder)
    (folder / "Gmacsall.out").unlink(missing_ok=True)
    return next(folder.glob("*.ctl")), folder / "gmacs.par"


def with_curve(reference, case, folder, rho_at):
    """`rho_at` counts the leading parameters. The autocorrelation becomes 0.4."""
    control, par = copied(reference, case, folder)
    _edit(control, r"^ *0( +# Stock-Recruit)", r"1\1")
    _edit(par, rf"((?:theta|T_pars_est)\[{rho_at}\]:\s+)\S+", r"\g<1>0.4")
    return folder


def with_von_bertalanffy(reference, folder, kind):
    control, par = copied(reference, "eag-2.20.16", folder)
    values = VON_BERTALANFFY[kind]
    _edit(control, r"^ +8 +1 +0 *$", f"{kind} 1 0")
    rows = "".join(f"{value} 0.001 500 0 0.001 500 7 0 0 0 0 0 0 0.3\n" for value in values)
    _edit(control, r"^.*# Alpha_base_male.*\n.*\n.*\n", rows)
    _edit(par, r"(?s)# G_pars_est\[1\]:.*?# G_pars_est\[4\]:", "\n".join(map(str, values)))
    par.write_text(re.sub(r"(?m)^#.*$", "", par.read_text()))
    return folder
