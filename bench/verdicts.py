"""How a benchmark reports. A wrong answer makes it exit 1, and a missed target is marked."""

import sys

from scipy import stats

FALSE_ALARM = 0.001  # the chance that one statistical check fails a right answer


class Verdict:
    def __init__(self):
        self.wrong, self.missed = [], []

    def check(self, is_right, complaint):
        """Write the condition so that NaN fails it."""
        if not is_right:
            self.wrong.append(complaint)
            print(f"Wrong: {complaint}", file=sys.stderr, flush=True)
        return bool(is_right)

    def check_near(self, what, found, expected, tolerance):
        complaint = f"{what} is {found:.8g}, not within {tolerance:.2g} of {expected:.8g}"
        return self.check(abs(found - expected) <= tolerance, complaint)

    def check_coverage(self, what, covered, count, promised):
        is_right = stats.binom.cdf(covered, count, promised) > FALSE_ALARM
        return self.check(is_right, f"{what}: {covered} of {count} intervals hold the truth")

    def marked(self, cell, is_met, target):
        """A table's cell, in bold if it misses the target."""
        if is_met:
            return cell
        self.missed.append(target)
        return f"**{cell}**"

    def misses(self):
        return f"\nMissed, in bold: {'; '.join(self.missed)}." if self.missed else "\nNo miss."

    def print_misses(self):
        print(self.misses())

    def status(self):
        """For sys.exit."""
        return f"Wrong answers: {len(self.wrong)}" if self.wrong else 0


def line(cells):
    return f"| {' | '.join(cells)} |"


def print_header(cells):
    print(line(cells), line(["---"] + ["--:"] * (len(cells) - 1)), sep="\n", flush=True)
