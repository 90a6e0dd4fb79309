import pytest

from common.bus.topics import Topics
from regfleet.dashboard.board import Board


@pytest.fixture
def board():
    board = Board(Topics(), "mqtt://127.0.0.1:1883")
    board.broker_problem = ""
    return board
