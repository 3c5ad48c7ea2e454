"""Prints the API's description: `python -m rectv_api.description > docs/openapi.json`."""

import json
from threading import Event

from rectv_api.app import create_app
from rectv_api.settings import ApiSettings

if __name__ == "__main__":
    print(json.dumps(create_app(ApiSettings(), Event()).openapi(), indent=1))
