"""What lies under the ``ni-daqmx`` driver.

NI's cards have no wire protocol: the ``nidaqmx`` package calls NI's library. So that a run can be recorded and replayed
like any other, the driver sends its requests as lines of JSON (``requests``), and ``tasks`` carries them out with the
package. For an emulated card, ``remote`` stands in for the network link to NI's device server.
"""
