from reweigh.cli import app

app(prog_name="reweigh")
