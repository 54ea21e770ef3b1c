// The whole library.
#pragma once

#include "arpanel/covariance.hpp"
#include "arpanel/fit.hpp"
#include "arpanel/gauss_newton.hpp"
#include "arpanel/influence.hpp"
#include "arpanel/information.hpp"
#include "arpanel/innovations.hpp"
#include "arpanel/leverage.hpp"
#include "arpanel/many.hpp"
#include "arpanel/missing.hpp"
#include "arpanel/predict.hpp"
#include "arpanel/residuals.hpp"
#include "arpanel/serial.hpp"
#include "arpanel/serialize.hpp"
#include "arpanel/stencil.hpp"
#include "arpanel/system.hpp"
#include "arpanel/transform.hpp"
