def test_text(command):
    answer = command("derive", "model.epi")
    assert answer.status == 0
    assert "u = -lambda_x/2" in answer.out and "lambda_x = 0" in answer.out


def test_latex_is_a_whole_document_in_json_too(command):
    document = command("derive", "model.epi", "--latex").out
    assert document.startswith(r"\documentclass") and document.rstrip().endswith(r"\end{document}")
    assert command("derive", "model.epi", "--latex", "--json").data["latex"] == document.rstrip()


def test_a_fixed_control_has_no_condition(command):
    data = command("derive", "model.epi", "--fix", "u=-x", "--expand", "--json").data
    assert data["first_order"] == {} and data["hamiltonian"]["text"].startswith("2*x^2")


def test_private_agents_without_an_externality_are_bad_input(command):
    answer = command("derive", "model.epi", "--agent", "private", "--json")
    assert answer.status == 2 and "no externality" in answer.data["errors"][0]["message"]
